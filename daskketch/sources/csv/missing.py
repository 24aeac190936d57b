"""The spellings of a missing value."""

# In any letter case, among numbers, dates and booleans. A lone dash is absent: accountants write it for 0.
USUAL = frozenset(
    [
        "",
        "na",
        "n/a",
        "n.a.",
        "#n/a",
        "#na",
        "<na>",
        "nan",
        "-nan",
        "nat",
        "null",
        "(null)",
        "none",
        "\\n",
        ".",
        "?",
    ]
)
# Exactly so, among text, where "None", "Na" and "?" can be real levels.
AMONG_TEXT = frozenset(["", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N"])
