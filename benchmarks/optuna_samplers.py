"""OptunaSampler beside Optuna's TPE and GP samplers, on three scikit-learn tasks, and what a suggestion costs.

Every sampler has its default settings. A difference counts if a two-sided Mann-Whitney test of the studies' best
losses gives p < 0.05. The GP sampler needs PyTorch, and is left out without it.
"""

import argparse
import importlib.util
import time
import warnings

import numpy as np
import optuna
from scipy.stats import mannwhitneyu
from sklearn.datasets import load_diabetes, load_digits
from sklearn.decomposition import PCA
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.linear_model import RidgeClassifier
from sklearn.metrics import log_loss, root_mean_squared_error
from sklearn.model_selection import cross_val_score, train_test_split
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

import almab

PIXELS, DIGITS = load_digits(return_X_y=True)
DIGITS_SPLIT = train_test_split(PIXELS / 16, DIGITS, train_size=600, random_state=0, stratify=DIGITS)
DIABETES_SPLIT = train_test_split(*load_diabetes(return_X_y=True), train_size=0.5, random_state=0)


def boosting(trial: optuna.Trial) -> float:
    """The validation error of boosted trees on the diabetes data."""
    train_x, valid_x, train_y, valid_y = DIABETES_SPLIT
    model = GradientBoostingRegressor(
        learning_rate=trial.suggest_float("learning_rate", 0.003, 1, log=True),
        n_estimators=trial.suggest_int("n_estimators", 10, 150, log=True),
        max_depth=trial.suggest_int("max_depth", 1, 6),
        min_samples_leaf=trial.suggest_int("min_samples_leaf", 1, 50, log=True),
        subsample=trial.suggest_float("subsample", 0.3, 1),
        max_features=trial.suggest_float("max_features", 0.1, 1),
        random_state=0,
    )
    return root_mean_squared_error(valid_y, model.fit(train_x, train_y).predict(valid_x))


def conditional(trial: optuna.Trial) -> float:
    """The cross-validated share of digits misread, in percent, by one of three classifiers after PCA."""
    train_x, _, train_y, _ = DIGITS_SPLIT
    pca = PCA(trial.suggest_int("components", 4, 60), whiten=trial.suggest_categorical("whiten", [False, True]))
    kind = trial.suggest_categorical("classifier", ["svc", "neighbours", "ridge"])
    if kind == "svc":
        model = SVC(
            C=trial.suggest_float("C", 0.01, 1000, log=True),
            gamma=trial.suggest_float("gamma", 1e-4, 10, log=True),
            kernel=trial.suggest_categorical("kernel", ["rbf", "poly"]),
        )
        if model.kernel == "poly":
            model.degree = trial.suggest_int("degree", 2, 4)
    elif kind == "neighbours":
        model = KNeighborsClassifier(
            trial.suggest_int("neighbours", 1, 50, log=True),
            weights=trial.suggest_categorical("weights", ["uniform", "distance"]),
        )
    else:
        model = RidgeClassifier(trial.suggest_float("alpha", 1e-3, 1000, log=True))
    return 100 * (1 - cross_val_score(make_pipeline(pca, model), train_x, train_y, cv=3).mean())


def pruned(trial: optuna.Trial) -> float:
    """The validation log loss of a small network on the digits after 12 epochs, under Optuna's default pruner."""
    train_x, valid_x, train_y, valid_y = DIGITS_SPLIT
    model = MLPClassifier(
        [trial.suggest_int("units", 8, 128, log=True)],
        solver="sgd",
        learning_rate_init=trial.suggest_float("learning_rate", 1e-4, 1, log=True),
        momentum=trial.suggest_float("momentum", 0, 0.99),
        alpha=trial.suggest_float("alpha", 1e-6, 1, log=True),
        batch_size=trial.suggest_int("batch_size", 32, 256, log=True),
        random_state=0,
    )
    for epoch in range(12):
        model.partial_fit(train_x, train_y, classes=range(10))
        loss = log_loss(valid_y, model.predict_proba(valid_x))
        trial.report(loss, epoch)
        if trial.should_prune():
            raise optuna.TrialPruned
    return loss


TASKS = {task.__name__: task for task in (boosting, conditional, pruned)}


def compare(tasks: list[str], seeds: int, gp_seeds: int, trials: int) -> None:
    samplers = {"almab": almab.OptunaSampler, "TPE": optuna.samplers.TPESampler}
    if importlib.util.find_spec("torch"):
        samplers["GP"] = optuna.samplers.GPSampler
    for task in tasks:
        losses: dict[str, list[float]] = {}
        for name, sampler in samplers.items():
            began = time.process_time()
            losses[name] = []
            for seed in range(gp_seeds if name == "GP" else seeds):
                study = optuna.create_study(sampler=sampler(seed=seed))
                study.optimize(TASKS[task], trials, catch=ValueError)  # A network may diverge.
                losses[name].append(study.best_value)
            row = dict(zip(["q1", "median", "q3"], np.percentile(losses[name], [25, 50, 75]), strict=True))
            row["p against almab"] = mannwhitneyu(losses[name], losses["almab"]).pvalue
            row["CPU seconds a study"] = (time.process_time() - began) / len(losses[name])
            print(task, name, ", ".join(f"{label} {value:.4g}" for label, value in row.items()), flush=True)


def cost(results: int, suggestions: int = 40) -> None:
    """Print the CPU time of a suggestion through Optuna and by `Study.ask`, after the same results."""
    names = [f"x{index}" for index in range(6)]
    distributions = dict.fromkeys(names, optuna.distributions.FloatDistribution(0, 1))
    direct = almab.Study(dict.fromkeys(names, almab.Real(0, 1)), "minimize", repeats=False)
    adapted = optuna.create_study(sampler=almab.OptunaSampler(seed=0))

    def loss(params: dict) -> float:
        return float(np.sum(np.sin(5 * np.array([params[name] for name in names]) + range(6))))

    for row in np.random.default_rng(0).random((results, 6)).tolist():
        params = dict(zip(names, row, strict=True))
        direct.add(params, loss(params))
        adapted.add_trial(
            optuna.trial.create_trial(params=params, distributions=distributions, value=loss(params))
        )
    routes = {"Study.ask": (direct, direct.ask), "OptunaSampler": (adapted, lambda: adapted.ask(distributions))}
    seconds: dict[str, list[float]] = {name: [] for name in routes}
    for _ in range(1 + suggestions):
        for name, (study, ask) in routes.items():
            began = time.process_time()
            trial = ask()
            seconds[name].append(time.process_time() - began)
            study.tell(trial, loss(trial.params))
    for name, (first, *others) in seconds.items():
        print(f"{results:,} results, {name}: first {1000 * first:.0f} ms, then {1000 * np.mean(others):.1f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["compare", "cost"])
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--gp-seeds", type=int, default=4, help="fewer, since that sampler is slow")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--trials", type=int, default=40)
    options = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
    if options.part == "compare":
        compare(options.tasks, options.seeds, options.gp_seeds, options.trials)
    else:
        almab.Study({"x": almab.Real(0, 1)}).ask()  # Imports are no part of a suggestion.
        cost(100)
        cost(1000)


if __name__ == "__main__":
    main()
