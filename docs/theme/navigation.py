"""Show the navigation from 960 pixels. Material hides it below 1,220, and has no setting for that."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig

# The width at which Material shows its navigation, and the one just below, as its files write them.
BREAKPOINTS = {"76.25em": "60em", "76.234375em": "59.984375em"}


def on_post_build(config: MkDocsConfig) -> None:
    assets = Path(config.site_dir, "assets")
    for path in (*assets.glob("stylesheets/*.css"), *assets.glob("javascripts/bundle*.js")):
        text = path.read_text(encoding="utf-8")
        for theirs, ours in BREAKPOINTS.items():
            text = text.replace(theirs, ours)
        path.write_text(text, encoding="utf-8")
