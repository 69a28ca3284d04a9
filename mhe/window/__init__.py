"""The window: its samples, how they become a staged QP, how that is solved, and the one loop that moves it."""
