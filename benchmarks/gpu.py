"""A GPU beside the CPU: ``python -m benchmarks.gpu``. It prints each fit's seconds, and its regret."""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial

import torch

from benchmarks import deep
from benchmarks.runner import FIRST_SEED
from odrl_torch import ODRL
from odrl_torch.datasets import simulate
from odrl_torch.rules import NetRule

Job = Callable[[str, dict[str, str]], float]


def table(rows: int, accelerator: str, trainer: dict[str, str]) -> float:
    study, fresh = (
        simulate(1, rows, random_state=FIRST_SEED),
        simulate(1, 20_000, random_state=FIRST_SEED + 1),
    )
    policy = ODRL(NetRule(trainer=trainer), accelerator=accelerator, random_state=0)
    return fresh.regret(policy.fit(study.X, study.y, treatment=study.treatment).predict(fresh.X))


def images(accelerator: str, trainer: dict[str, str]) -> float:
    study, fresh = deep.draw(FIRST_SEED)
    policy = ODRL(
        NetRule(net=deep.cnn(0), trainer=trainer), deep.cnn(0), accelerator=accelerator, random_state=0
    )
    return fresh.regret(
        policy.fit(study.images, study.y, treatment=study.treatment).predict(fresh.images) == 1
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--rows", type=int, nargs="+", default=[1000, 100_000, 1_000_000], help="of each table"
    )
    parser.add_argument("--no-images", action="store_true", help="leave out the convolutional net")
    args = parser.parse_args()
    settings = [("cpu", "32-true")]
    if torch.cuda.is_available():
        print(
            f"The GPU is {torch.cuda.get_device_name()}, and the CPU has {torch.get_num_threads()} threads."
        )
        settings += [
            ("cuda", "32-true"),
            ("cuda", "bf16-mixed" if torch.cuda.is_bf16_supported() else "16-mixed"),
        ]
    elif torch.backends.mps.is_available():
        settings.append(("mps", "32-true"))
    else:
        print("torch finds no GPU, so this times the CPU alone.")
    jobs: dict[str, Job] = {f"{rows:,} rows": partial(table, rows) for rows in args.rows}
    jobs |= {} if args.no_images else {"digits, a CNN": images}

    warnings.simplefilter("ignore")
    for accelerator, precision in settings:  # loads libraries and kernels, which no later fit pays for
        table(200, accelerator, {"precision": precision})
    print(f"{'Fit':16}{'Device':8}{'Precision':12}{'Seconds':>9}{'Of the CPU':>12}{'Regret':>9}")
    for name, job in jobs.items():
        on_cpu = None
        for accelerator, precision in settings:
            start = time.perf_counter()
            regret = job(accelerator, {"precision": precision})
            seconds = time.perf_counter() - start
            on_cpu = on_cpu or seconds
            print(
                f"{name:16}{accelerator:8}{precision:12}{seconds:9.1f}{seconds / on_cpu:12.2f}{regret:9.3f}"
            )


if __name__ == "__main__":
    main()
