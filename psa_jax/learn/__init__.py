"""Learning from tables: calibration, mining, the estimators, explanations and audits."""
