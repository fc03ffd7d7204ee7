"""Make nbval compare numbers as numbers.

Text must match exactly. A number may differ by one in its last printed digit, since a value can
sit on a rounding edge. A cell downstream of an optimiser states a wider `tolerance` in its
metadata, and shows nothing else. Only cells of timings are tagged to be ignored.
"""

import math
import os
import platform
import re
from decimal import Decimal
from pathlib import Path

_NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[+-]?\d+)?")


def agree(stored, fresh, relative=0.0, absolute=0.0):
    def words(text):
        return _NUMBER.sub("#", text).split()

    def close(pair):
        a, b = (Decimal(text.replace(",", "")) for text in pair)
        last_digit = min(a.as_tuple().exponent, b.as_tuple().exponent)
        edge = (
            1.001 * 10.0**last_digit
            if last_digit < 0 or min(len(a.as_tuple().digits), len(b.as_tuple().digits)) > 2
            else 0
        )
        return math.isclose(a, b, rel_tol=relative, abs_tol=max(absolute, edge))

    return words(stored) == words(fresh) and all(
        map(close, zip(_NUMBER.findall(stored), _NUMBER.findall(fresh), strict=True))
    )


def texts(outputs):
    """Everything but images and the size of a figure, which depends on fonts."""
    found = []
    for output in outputs:
        if "text" in output:
            found.append(f"{output['name']}: {output['text']}")
        elif "image/png" in output.get("data", {}):
            found.append("a figure")
        else:
            found += [text for kind, text in sorted(output.get("data", {}).items()) if kind.startswith("text/")]
    return "\n".join(found)


def compare_outputs(self, test, ref, skip_compare=None):
    stored, fresh = texts(ref), texts(test)
    self.comparison_traceback = [f"Stored:\n{stored[:3000]}", f"Fresh:\n{fresh[:3000]}"]
    return agree(stored, fresh, **self.cell.metadata.get("tolerance", {}))


def pytest_configure():
    """Make the kernels show the paper-scale results beside their own, and keep NumPy to its baseline instructions.

    Optuna and BOHB sort tied values, and NumPy's vectorised sorts order ties differently on each CPU.
    """
    os.environ["ALMAB_STORED_OUTPUTS_SHOW"] = str(Path(__file__).resolve().parents[1] / "figures")
    if platform.machine().lower() in ("x86_64", "amd64"):
        os.environ["NPY_DISABLE_CPU_FEATURES"] = "X86_V3 X86_V4 AVX512_ICL AVX512_SPR"


def pytest_collection_modifyitems():
    from nbval.plugin import IPyNbCell

    IPyNbCell.compare_outputs = compare_outputs
