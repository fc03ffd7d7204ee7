"""Pictures of a live study."""

from almab._views.plots import effects, prospects, regions, results, surfaces, timeline
from almab._views.plots.look import BLUE, ORANGE, canvas
from almab._views.plots.results import replay_figure
from almab._views.plots.timeline import draw_timeline, time_unit

PLOTS = {
    "progress": results.progress,
    "importance": effects.importance,
    "response": effects.response,
    "contour": surfaces.contour,
    "triangle": surfaces.triangle,
    "map": surfaces.mapped,
    "front": results.front,
    "fit": results.fit,
    "prospects": prospects.prospects,
    "timeline": timeline.timeline,
    "regions": regions.regions,
}
__all__ = ["BLUE", "ORANGE", "PLOTS", "canvas", "draw_timeline", "replay_figure", "time_unit"]
