"""Tables in Markdown, as the docs show them."""

import pandas as pd


def show(title: str, table: pd.DataFrame) -> None:
    """Print a table's columns; its index is left out."""

    def cell(value: object) -> str:
        if isinstance(value, float):
            return (
                "" if value != value else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
            )
        return f"{value:,}" if type(value) is int else str(value)

    rows = [list(map(str, table.columns)), ["---"] * table.shape[1]]
    rows += [[cell(value) for value in row] for row in table.astype(object).itertuples(index=False)]
    print(f"\n### {title}\n", *(f"| {' | '.join(row)} |" for row in rows), sep="\n", flush=True)
