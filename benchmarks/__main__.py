"""Measure the manual's figures: those named, or all in order of importance. Run it again to resume."""

from benchmarks import (
    accuracy,
    arms,
    breakdown,
    classes,
    coverage,
    deep,
    doses,
    effects,
    gaps,
    heterogeneity,
    limits,
    nuisances,
    paper,
    rhc,
    runner,
    speed,
    stages,
    survival,
    text,
    tree_speed,
)
from benchmarks.random_problems import FAMILIES, FIRST_UNSEEN

QUEUE = [
    *speed.TIMINGS,
    tree_speed.SWEEP,
    accuracy.UNSEEN,
    speed.BOUNDARY,
    accuracy.SIMULATIONS,
    accuracy.FIXED,
    accuracy.LARGE,
    runner.Benchmark("effects", effects.replicate, FAMILIES, 12, effects.summarise, FIRST_UNSEEN),
    classes.ONE_BETTER_ARM,
    arms.REGRET,
    stages.REGRET,
    survival.REGRET,
    deep.DIGITS,
    accuracy.WEAK,
    breakdown.DEVICE,
    breakdown.PARTS,
    speed.GROWTH,
    coverage.HELD_OUT,
    coverage.DEFAULT_NUISANCES,
    heterogeneity.LEVEL,
    paper.METHODS,
    paper.SEARCH,
    classes.CLASSES,
    classes.TRIALS,
    doses.REGRET,
    limits.FOUR_LIMITS,
    limits.MONEY,
    stages.COVERAGE,
    nuisances.OUTCOME_MODEL,
    heterogeneity.POWER,
    gaps.COVERAGE,
    survival.COVERAGE,
    text.MESSAGES,
    coverage.REFITTED,
    doses.COVERAGE,
    rhc.RULES,
]


def main() -> None:
    by_name = {benchmark.name: benchmark for benchmark in QUEUE}
    parser = runner.options(__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(by_name))
    parser.add_argument("--no-peers", action="store_true", help="run no other library's learners")
    parser.add_argument("--release", metavar="COMMIT", help="measure that commit's library instead")
    parser.add_argument("--report", action="store_true", help="only print what has been measured")
    args = parser.parse_args()
    if unknown := [name for name in args.names if name not in by_name]:
        parser.error(f"There is no benchmark named {unknown[0]!r}. Choose from {', '.join(by_name)}.")
    chosen = [runner.configured(by_name[name], args) for name in dict.fromkeys(args.names or by_name)]
    library, folder = runner.ROOT, args.results
    if args.release:
        if not args.workers or any(benchmark.quiet for benchmark in chosen):
            parser.error("--release needs at least one worker, and the names of benchmarks of accuracy.")
        library, folder = runner.release(args.release), folder / args.release
    if args.report:
        for benchmark in chosen:
            runner.report(benchmark, folder)
    else:
        runner.run(chosen, folder, args.workers, library, peers=not (args.no_peers or args.release))


if __name__ == "__main__":
    main()
