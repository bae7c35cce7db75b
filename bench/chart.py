"""The README's chart: a bar for each load, as a share of Redis's rate."""

from pathlib import Path

LEFT, FULL, TOP, ROW = 190, 380, 52, 22
BLUE, ORANGE, INK = "#2a6fbb", "#d9730d", "#222"


def draw(path, rates):
    """`rates` has the requests a second of each server, by the title of the load."""
    bars = []
    for title, rate in rates.items():
        bars.append((title, rate["redistrio"] / rate["redis"], BLUE))
    for title, rate in rates.items():
        if "fakeredis" in rate:
            bars.append((f"fakeredis: {title}", rate["fakeredis"] / rate["redis"], ORANGE))
    bottom = TOP + ROW * len(bars)
    width = round(LEFT + FULL * max(1, *(share for _, share, _ in bars)) + 60)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{bottom + 12}"'
        f' font-family="sans-serif" font-size="13" fill="{INK}">',
        '<rect width="100%" height="100%" fill="white"/>',
        '<text x="12" y="22" font-weight="bold">Requests a second, Redis 7.0 = 1</text>',
        f'<path d="M{LEFT + FULL} {TOP - 6}V{bottom}" stroke="#bbb"/>',
        f'<text x="{LEFT + FULL}" y="{TOP - 10}" text-anchor="middle">Redis</text>',
    ]
    for row, (title, share, colour) in enumerate(bars):
        y, length = TOP + ROW * row, round(FULL * share)
        parts += [
            f'<text x="{LEFT - 8}" y="{y + 13}" text-anchor="end">{title}</text>',
            f'<rect x="{LEFT}" y="{y}" width="{length}" height="16" fill="{colour}"/>',
            f'<text x="{LEFT + length + 6}" y="{y + 13}">{share:.2f}</text>',
        ]
    Path(path).write_text("\n".join([*parts, "</svg>\n"]))
