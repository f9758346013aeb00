"""Damaging a file as editors, transfers and scripts do."""

WORDS = [
    "nan",
    "inf",
    "-1e30",
    "-1",
    "0",
    "1e400",
    "RHS",
    "ENDATA",
    "UP",
    "FX",
    "SC",
    "BL",
    "$",
    "*",
]


def mutated(text, rng):
    """Return a text with a few lines dropped, repeated or moved, or words changed."""
    lines = text.split("\n")
    for _ in range(rng.randint(1, 3)):
        at, other = rng.randrange(len(lines)), rng.randrange(len(lines))
        words = lines[at].split(" ")
        filled = [k for k, word in enumerate(words) if word] or [0]
        change = rng.randrange(8)
        if change == 0 and len(lines) > 1:
            del lines[at]
        elif change == 1:
            lines.insert(at, lines[other])
        elif change == 2:
            lines[at], lines[other] = lines[other], lines[at]
        elif change == 3:
            lines[at] = lines[at][: rng.randint(0, len(lines[at]))]
        else:
            choices = {4: [""], 5: WORDS}.get(change, text.split())
            words[rng.choice(filled)] = rng.choice(choices)
            lines[at] = " ".join(words)
    return "\n".join(lines)
