# For Binder. The versions are those of run_all.sh; postBuild adds the rest.
name: almab
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - -r requirements.txt
