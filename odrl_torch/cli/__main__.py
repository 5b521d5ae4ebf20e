"""``python -m odrl_torch.cli``, which launchers such as torchrun need."""

from odrl_torch.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
