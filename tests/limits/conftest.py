import pytest

from odrl_torch.effects import blend


@pytest.fixture(scope="module")
def brief_effects(brief_effects):
    """These effects are linear, so the sparse regression alone serves."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blend, "CANDIDATES", {name: blend.CANDIDATES[name] for name in ("constant", "sparse")})
        yield
