"""The SQP, which serves nonlinear models, constraints and robust losses. `descent` decides, and `walk` computes."""
