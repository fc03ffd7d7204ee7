# For Binder. The versions are those of run_all.sh; postBuild adds the rest.
name: almab
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - -r requirements.txt
      # Binder's image has an older notebook, which refuses the JupyterLab that is pinned there.
      - notebook==7.7.0
