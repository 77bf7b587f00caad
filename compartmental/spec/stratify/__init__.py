"""The `stratify` section: give the compartments and rules of a base model one more dimension.

- `request` reads the section, and notes what the rest of the file changes.
- `formulas` rewrites a formula for one stratum.
- `quantities`, `reactions` and `events` rewrite each kind of entry.
- `document` applies the steps in order, and writes the result as entries of a model file.
"""

from compartmental.spec.stratify.document import check_shares, stratified, with_hints

__all__ = ["check_shares", "stratified", "with_hints"]
