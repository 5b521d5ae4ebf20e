import importlib
import json
import re
import runpy
import sys

import pytest


def test_every_link_leads_to_a_file_and_a_heading(root):
    broken = []
    for page in [root / "README.md", *root.glob("docs/**/*.md")]:
        for link in re.findall(r"\]\((?!http)([^)\s]+)\)", page.read_text(encoding="utf-8")):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            text = target.read_text(encoding="utf-8") if anchor and target.exists() else ""
            headings = [
                re.sub(r"[^\w -]", "", h).lower().replace(" ", "-")
                for h in re.findall(r"^#+ (.*)", text, re.M)
            ]
            if not target.exists() or (anchor and anchor not in headings):
                broken.append(f"{page.name}: {link}")
    assert broken == []


def test_each_guide_asks_a_question_and_shows_what_its_code_prints_and_draws(root):
    guides = sorted(root.glob("docs/guides/*.md"))
    assert len(guides) >= 10
    for guide in guides:
        text = guide.read_text(encoding="utf-8")
        assert re.match(r"# .*\n\n\*[^*]+\?\*\n", text), guide.name
        assert "```\n\n```text\n" in text, guide.name
        assert f'savefig("{guide.stem}.png"' in text, guide.name
        assert f"]({guide.stem}.png)" in text, guide.name


def test_renewing_a_guide_replaces_its_output_and_keeps_only_its_pictures(root, empty_folder):
    renew = runpy.run_path(str(root / "docs/theme/renew.py"))["renew_guide"]
    page = empty_folder / "guides" / "sum.md"
    page.parent.mkdir()
    code = "```python\nprint(1 + 1)\nopen('sum.png', 'w').close()\nopen('log.txt', 'w').close()\n```\n"
    page.write_text(f"Before.\n\n{code}\n```text\n3\n```\n\nAfter.\n", encoding="utf-8")
    renew(page)
    assert page.read_text(encoding="utf-8") == f"Before.\n\n{code}\n```text\n2\n```\n\nAfter.\n"
    assert sorted(path.name for path in page.parent.iterdir()) == ["sum.md", "sum.png"]


def public_names(root):
    """Each row of the reference's table, as a module and its names."""
    lines = (root / "docs/reference.md").read_text(encoding="utf-8").splitlines()
    return [re.findall(r"`([\w.]+)`", line) for line in lines if line.startswith("| `")]


def test_the_reference_lists_exactly_the_public_names_and_each_has_a_docstring(root):
    rows = public_names(root)
    assert "odrl_torch.rules" in [row[0] for row in rows]
    for module_name, *names in rows:
        module = importlib.import_module(module_name)
        assert sorted(module.__all__) == sorted(names)
        assert all(getattr(module, name).__doc__ for name in names)


@pytest.mark.slow
def test_the_site_builds_with_every_page_a_search_index_and_the_full_reference(root, run, tmp_path):
    site = tmp_path / "site"
    run(sys.executable, "-m", "mkdocs", "build", "--strict", "-f", root / "mkdocs.yml", "-d", site)
    reference = (site / "reference.html").read_text(encoding="utf-8")
    shown = {path.rpartition(".")[2] for path in re.findall(r'<h\d id="(odrl_torch[\w.]+)"', reference)}
    assert shown >= {name for _, *names in public_names(root) for name in names}
    assert 'id="odrl_torch.ODRL.fit"' in reference
    assert 'id="odrl_torch.rules.TreeRule.fit"' in reference
    assert "fit_sample" not in reference
    assert "<blockquote>" not in reference  # which is what Markdown makes of a doctest's prompts
    assert not re.search(r'<(script|link)[^>]* (src|href)="(https?:)?//', reference)
    index = json.loads((site / "search" / "search_index.json").read_text(encoding="utf-8"))
    assert "Glossary" in [entry["title"] for entry in index["docs"]]
    (style,) = site.glob("assets/stylesheets/main.*.css")
    hidden_below = re.findall(r"max-width:([\d.]+)em\)\{[^{]*sidebar--primary", style.read_text("utf-8"))
    assert hidden_below
    assert max(map(float, hidden_below)) * 16 < 1200  # pixels
