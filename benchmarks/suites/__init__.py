"""The scoreboard's problems. Each module plays one campaign, given a problem, a method and a seed."""
