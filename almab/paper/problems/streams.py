"""Common random numbers: every method meets the same noise and durations, so comparisons are paired.

The draw for a given replicate and step depends on the seed alone. It does not depend on the budget, on the
number of replicates, or on how they are split into jobs.
"""

import importlib.util
from dataclasses import dataclass

import numpy as np

from almab.core.checks import one_of

# Each use of random numbers has a stream of its own, so that drawing more for one never shifts another.
NOISE = 0
DURATION = 1
METHOD = 2  # A method's own random choices.
FIELD = 3  # The true values of a random field.
START = 4  # The sites that are given at the start.

_BLOCK = 250  # Seeding a generator is slow, so one serves this many replicates. A change changes every result.
_BIT_GENERATORS = {"pcg64": np.random.PCG64, "philox": np.random.Philox}


@dataclass(frozen=True)
class Streams:
    """The source of a notebook's random numbers.

    `spread` is the standard deviation of the logarithm of a duration. `generator` is "pcg64", "philox" or
    "torch:DEVICE".
    """

    seed: int = 0
    spread: float = 0.5
    generator: str = "pcg64"

    def normal(self, stream: int, replicates: range, steps: int) -> np.ndarray:
        """Return standard normal draws of shape (replicates, steps)."""
        first_block, skipped = divmod(replicates.start, _BLOCK)
        last_block = (replicates.stop - 1) // _BLOCK
        draws = np.hstack([self._block(stream, block, steps) for block in range(first_block, last_block + 1)])
        return draws.T[skipped : skipped + len(replicates)].copy()

    def durations(self, replicates: range, steps: int) -> np.ndarray:
        """Return log-normal draws with mean 1, of shape (replicates, steps)."""
        return np.exp(self.spread * self.normal(DURATION, replicates, steps) - self.spread**2 / 2)

    def _block(self, stream: int, block: int, steps: int) -> np.ndarray:
        """Draw (steps, _BLOCK) numbers one step after another, so that more steps leave the first unchanged."""
        seed = np.random.SeedSequence([self.seed, stream, block])
        if self.generator.startswith("torch:"):
            import torch

            device = self.generator.removeprefix("torch:")
            source = torch.Generator(device).manual_seed(int(seed.generate_state(1)[0]))
            rows = [torch.randn(_BLOCK, generator=source, device=device) for _ in range(steps)]
            return torch.stack(rows).cpu().numpy().astype(float)
        bits = _BIT_GENERATORS[self.generator](seed)
        return np.random.Generator(bits).standard_normal((steps, _BLOCK))


def other_generator(wish: str) -> str:
    """Name a generator other than the default, with which to check that no result depends on it.

    For "auto" it is PyTorch's, on the best device, if PyTorch is installed. Otherwise it is Philox.
    """
    one_of("generator", wish, ("auto", "philox"))
    if wish == "philox" or importlib.util.find_spec("torch") is None:
        return "philox"
    import torch

    if torch.backends.mps.is_available():
        return "torch:mps"
    if torch.cuda.is_available():
        return "torch:cuda"
    return "torch:cpu"
