"""Random numbers shared by every method, so that comparisons are paired.

Draw (replicate, step) depends on the seed alone: not on the budget, the number of replicates
or how they are split into jobs.
"""

import importlib.util
from dataclasses import dataclass

import numpy as np

from almab._checks import one_of

_BLOCK = 250
NOISE, DURATION = 0, 1


@dataclass(frozen=True)
class Streams:
    """`generator` is "pcg64", "philox" or "torch:DEVICE". `spread` is the log-sd of durations."""

    seed: int = 0
    spread: float = 0.5
    generator: str = "pcg64"

    def normal(self, stream: int, replicates: range, steps: int) -> np.ndarray:
        """Standard normal draws, shape (replicates, steps)."""
        blocks = range(replicates.start // _BLOCK, (replicates.stop - 1) // _BLOCK + 1)
        draws = np.hstack([self._block(stream, block, steps) for block in blocks])
        return draws.T[replicates.start % _BLOCK :][: len(replicates)].copy()

    def durations(self, replicates: range, steps: int) -> np.ndarray:
        """Log-normal with mean 1."""
        return np.exp(self.spread * self.normal(DURATION, replicates, steps) - self.spread**2 / 2)

    def _block(self, stream: int, block: int, steps: int) -> np.ndarray:
        seed = np.random.SeedSequence([self.seed, stream, block])
        if self.generator.startswith("torch:"):
            import torch

            device = self.generator.removeprefix("torch:")
            source = torch.Generator(device).manual_seed(int(seed.generate_state(1)[0]))
            rows = [torch.randn(_BLOCK, generator=source, device=device) for _ in range(steps)]
            return torch.stack(rows).cpu().numpy().astype(float)
        bits = {"pcg64": np.random.PCG64, "philox": np.random.Philox}[self.generator](seed)
        return np.random.Generator(bits).standard_normal((steps, _BLOCK))


def other_generator(wish: str) -> str:
    """For "auto", PyTorch's on the best device if it is installed; otherwise Philox."""
    one_of("generator", wish, ("auto", "philox"))
    if wish == "philox" or importlib.util.find_spec("torch") is None:
        return "philox"
    import torch

    return "torch:" + (
        "mps" if torch.backends.mps.is_available() else "cuda" if torch.cuda.is_available() else "cpu"
    )
