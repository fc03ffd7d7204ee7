"""Real Ray with sleeping objectives (mean 0.5 s, K = 4, 100 runs), hyperparameters refitted by GPy."""

from almab.paper.notebook import Notebook
from almab.paper.sections.framework import LiveComparison

if __name__ == "__main__":
    print(LiveComparison(Notebook("live_ray_benchmark"), workers=4, budget=100, seconds=0.5).timings())
