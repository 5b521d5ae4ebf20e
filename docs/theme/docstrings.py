"""Two corrections to how the API reference reads the docstrings."""

import griffe


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """Doctests are shown as code only under "Examples:"."""
        if obj.docstring is not None:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")

    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        """griffe gives an attribute that has no annotation the type of the one listed before it."""
        for section in cls.docstring.parsed if cls.docstring else ():
            if isinstance(section, griffe.DocstringSectionAttributes):
                for attribute in section.value:
                    attribute.annotation = getattr(cls.members.get(attribute.name), "annotation", None)
