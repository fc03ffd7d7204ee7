"""The paper's values, our scores and statistics, and the verdicts."""
