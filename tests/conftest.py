import pytest


@pytest.fixture
def optimise():
    """Ask and tell `runs` times, and give the settings."""

    def run(study, objective, runs, **options):
        asked = []
        for _ in range(runs):
            asked.append(study.ask(**options))
            study.tell(asked[-1].id, objective(asked[-1].params))
        return [trial.params for trial in asked]

    return run
