"""`OptunaSampler`, and the study that it keeps in step with Optuna's."""
