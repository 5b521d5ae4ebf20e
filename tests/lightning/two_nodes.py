"""Two torchrun nodes fit study.csv: first with a worker that dies, and then to resume. test_ddp.py runs this.

The launchers and most workers are forks of this process, so that the libraries are loaded only once.
"""

import json
import multiprocessing
import os
import socket
from importlib import import_module
from pathlib import Path

from torch.distributed import run as torchrun

LOADED = ("torch._dynamo", "odrl_torch.estimator", "odrl_torch.module", "odrl_torch.training.context")
FIT = "mortal.py fit study.csv --treatment a --outcome y --seed 0 --out run --quiet --rule.penalty 1.2"
FIT += " --trainer.accelerator cpu --trainer.num_nodes 2 --trainer.strategy ddp --trainer.max_steps 60"

# `odrl`, in a worker that can be told to die within the second stage.
MORTAL = """
import os, sys
from odrl_torch import ODRLModule
from odrl_torch.cli import main

def step(module, *_):
    print("step", module.global_step, flush=True)
    if module.global_step == 40 and os.environ["RANK"] == os.environ["DYING_RANK"]:
        os._exit(1)

ODRLModule.on_before_zero_grad = step
sys.exit(main())
"""


def node(words, log):
    with log.open("w") as file:
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)
    torchrun.main(words.split())


def on_two_nodes(flags="", dying_rank="", fresh_rank=None):
    """The nodes' exit statuses and output, and the models written. One worker may be a fresh interpreter."""
    os.environ["DYING_RANK"] = dying_rank
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    cluster = (
        f"--nnodes=2 --nproc-per-node=1 --master-addr=127.0.0.1 --local-addr=127.0.0.1 --master-port={port}"
    )
    logs, nodes = [Path(f"{rank}.log") for rank in range(2)], []
    for rank, log in enumerate(logs):
        start = "" if rank == fresh_rank else "--run-path --start-method=fork"
        words = f"{cluster} --node-rank={rank} {start} {FIT} {flags}"
        nodes.append(multiprocessing.get_context("fork").Process(target=node, args=(words, log)))
        nodes[-1].start()
    for process in nodes:
        process.join(200)
        process.terminate()
    return {
        "statuses": [process.exitcode for process in nodes],
        "logs": [log.read_text() for log in logs],
        "models": [str(path.parent) for path in Path().rglob("model.json")],
    }


if __name__ == "__main__":
    for name in LOADED:
        import_module(name)
    Path("mortal.py").write_text(MORTAL)
    runs = [on_two_nodes(dying_rank="1"), on_two_nodes("--resume", fresh_rank=1)]
    Path("runs.json").write_text(json.dumps(runs))
