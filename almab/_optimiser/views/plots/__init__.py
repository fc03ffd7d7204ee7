"""The plots of a study. Each is a function from a `View` to a Matplotlib figure."""

from almab._optimiser.views.plots import effects, groups, prospects, regions, results, surfaces, timeline
from almab._optimiser.views.plots.look import BLUE, ORANGE, canvas
from almab._optimiser.views.plots.timeline import draw_timeline, time_unit

# The keys are what `Study.plot` takes as `kind`.
PLOTS = {
    "progress": results.progress,
    "importance": effects.importance,
    "response": effects.response,
    "contour": surfaces.contour,
    "triangle": surfaces.triangle,
    "map": surfaces.map_with_uncertainty,
    "front": results.front,
    "fit": results.fit,
    "prospects": prospects.prospects,
    "groups": groups.groups,
    "timeline": timeline.timeline,
    "regions": regions.regions,
}
__all__ = ["BLUE", "ORANGE", "PLOTS", "canvas", "draw_timeline", "time_unit"]
