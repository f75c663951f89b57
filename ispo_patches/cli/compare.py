"""`ispo compare`: evaluation results side by side."""

from ispo_patches.cli.main import Parser
from ispo_patches.errors import UserError
from ispo_patches.evaluation.paper import MODELS, TABLES, paper_rows


def _parser() -> Parser:
    parser = Parser("compare")
    add = parser.add_argument
    add(
        "results", nargs="+", metavar="DIR", help="an output of `ispo eval`, or a folder of them; LABEL=DIR names a row"
    )
    add("--format", choices=("text", "markdown", "csv", "latex"), default="text", help="default: text")
    add("--scores", nargs="+", default=[], metavar="SCORE", help="such as avg@16 pass@32; default: greedy pass@1")
    add(
        "--baseline",
        action="append",
        default=[],
        metavar="ROW",
        help="a label or folder; default: the first trained row",
    )
    add("--training", action="store_true", help="add seconds a step, the zero-advantage share and entropy")
    add("--paper", metavar="MODEL", help=f"add the paper's rows for one of {', '.join(MODELS)}")
    add("--paper_table", choices=TABLES, help="which of the paper's tables; default: main")
    return parser


def main(argv: list[str]) -> None:
    args = _parser().parse_intermixed_args(argv)
    if args.paper_table and not args.paper:
        raise UserError("--paper_table needs --paper MODEL")
    paper = paper_rows(args.paper, args.paper_table or "main") if args.paper else []

    from ispo_patches.evaluation.comparison import Comparison
    from ispo_patches.evaluation.comparison_output import render, verdicts
    from ispo_patches.evaluation.rows import find_rows
    from ispo_patches.terminal import say

    rows, left_out = find_rows(args.results)
    comparison = Comparison(rows, args.scores, args.baseline, paper)
    notes = [*left_out, *comparison.notes()]
    training = args.training or args.paper_table == "efficiency"
    print(render(comparison, args.format, [*verdicts(comparison), *notes], training))
    if args.format == "csv":
        for note in notes:
            say(note)
