"""Which of a model's numbers a name in a file of draws means."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from jaxcoexist.contract import names
from jaxcoexist.contract.model import Model
from jaxcoexist.contract.species import plain_name
from jaxcoexist.read._renames import Renames


def key(name: str) -> str:
    """The same for alpha[1,2], R's alpha.1.2. and alpha_1_2."""
    return plain_name(re.sub(r"[\[\],]", " ", name))


class Entries:
    """``numbered`` says whether a species may be given by its position, counted from 1."""

    def __init__(self, model: Model, renames: Renames, numbered: bool) -> None:
        self.model, self.renames, self.numbered = model, renames, numbered
        self.leaves = names.leaves(model)
        self.labels = [str(label) for label in model.species]
        self._meanings: dict[str, set[str]] = {}
        # For a matrix's name with one species after it, such as alpha_avena: the matrix and that column.
        self.matrix_columns: dict[str, tuple[str, int]] = {}
        for leaf, target in self.leaves.items():
            for stem in self.stems(leaf):
                self._meanings.setdefault(key(stem), set()).add(leaf)
                for name, index in zip(names.entry_names(target, model.species), np.ndindex(target.shape), strict=True):
                    for form in self._forms(stem, target, index):
                        self._meanings.setdefault(key(form), set()).add(name)
                if target.species_axes == 2:
                    self.matrix_columns |= {key(f"{stem} {label}"): (leaf, k) for k, label in enumerate(self.labels)}

    def stems(self, leaf: str) -> list[str]:
        return [leaf, *(old for old, new in self.renames.items() if new == leaf and "{" not in old)]

    def _forms(self, stem: str, target: names.Target, index: Sequence[int]) -> list[str]:
        numbers = [str(i + 1) for i in index]
        labels = [self.labels[i] if axis < target.species_axes else str(i + 1) for axis, i in enumerate(index)]
        # brms takes the spaces out of a factor's levels, and joins a level to the factor's name.
        squeezed = ["".join(label.split()) for label in labels]
        forms = [" ".join([stem, *labels]), " ".join([stem, *squeezed])]
        if stem != target.leaf and len(index) == 1:
            forms.append(stem + squeezed[0])
        if self.numbered or not target.species_axes:
            forms.append(" ".join([stem, *numbers]))
            forms += [stem + "".join(numbers)] * (max(target.shape, default=10) < 10 or len(index) == 1)
        return forms

    def meaning(self, written: str) -> str | None:
        """The parameter or entry that a name means, if it means just one."""
        found = self._meanings.get(key(written), set())
        found = {name for name in found if written.startswith(name[0])} if len(found) > 1 else found
        for old in self.renames.keys() - self.renames.used:
            # A stem has matched even if what follows it is no species, which other checks report.
            glued = any(name.startswith(self.renames[old] or " ") for name in found)
            if re.match(re.escape(key(old)) + ("" if glued else r"( |\d|$)"), key(written)):
                self.renames.used.add(old)
        return next(iter(found)) if len(found) == 1 else None

    def is_dropped(self, written: str) -> bool:
        return any(new is None and f"{key(written)} ".startswith(f"{key(old)} ") for old, new in self.renames.items())

    def needs_species(self, meaning: str | None) -> bool:
        """Whether this is a whole parameter, of which each species has its own value."""
        return meaning in self.leaves and self.leaves[meaning].species_axes > 0 and len(self.labels) > 1

    def is_misnumbered(self, written: str) -> bool:
        """Whether a name that means nothing is a parameter's, with numbers that are no species'."""
        stems = (stem for leaf, target in self.leaves.items() if target.species_axes for stem in self.stems(leaf))
        return any(re.fullmatch(rf"{re.escape(key(stem))}( ?\d+)+", key(written)) for stem in stems)

    def species(self, written: str) -> int | None:
        """The position of a species given by its name or its number."""
        if written in self.labels:
            return self.labels.index(written)
        alike = [k for k, label in enumerate(self.labels) if plain_name(label) == plain_name(written)]
        if len(alike) == 1:
            return alike[0]
        counted = self.numbered and written.isdecimal() and 1 <= int(written) <= len(self.labels)
        return int(written) - 1 if counted else None

    @property
    def numbering(self) -> str:
        if self.numbered:
            return f"numbers count the model's species from 1 to {len(self.labels)} ({', '.join(self.labels)})"
        return "a number is ambiguous when --species picks or reorders the species of the other files"
