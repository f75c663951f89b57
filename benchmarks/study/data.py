"""Writes the problems of docs/study.md into study_data/.

git clone https://github.com/chaochun/nlu-asdiv-dataset
python -m benchmarks.study.data --asdiv nlu-asdiv-dataset/dataset/ASDiv.xml
"""

import argparse
import json
import random
import re
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from xml.etree import ElementTree

from ispo_patches.data.problems import load_problems
from ispo_patches.tools.demo.problems import WorkedProblem
from ispo_patches.tools.demo.word_problems import words

Row = dict[str, str]
HELD_OUT = 96  # problems for choosing settings, and as many others for the results
LARGEST = 30  # of the numbers in a problem's formula. The model can't learn to calculate with larger ones
ARITHMETIC = re.compile(r"[\d+*/()-]+=(\d+)")


def asdiv(file: Path) -> Iterator[Row]:
    """The problems whose formula is arithmetic on small whole numbers. That formula is the worked solution."""
    for problem in ElementTree.parse(file).iter("Problem"):
        body, question, formula, answer = (
            (problem.findtext(tag) or "").strip() for tag in ("Body", "Question", "Formula", "Answer")
        )
        found = ARITHMETIC.fullmatch(formula)
        if found and found[1] == answer.split()[0] and max(map(int, re.findall(r"\d+", formula))) <= LARGEST:
            yield {"problem": f"{body} {question}", "answer": found[1], "solution": f"{formula}."}


def gsm8k(source: str) -> Iterator[Row]:
    """Its training problems, with each solution as one line of sentences, and without the calculator's notes."""
    for problem in load_problems(source).problems:
        lines = map(str.strip, re.sub(r"<<.*?>>", "", problem.solution or "").splitlines())
        solution = " ".join(line + "." * line[-1].isalnum() for line in lines if line)
        yield {"problem": problem.text, "answer": str(problem.label), "solution": solution}


def three_steps(source: random.Random) -> WorkedProblem:
    """A word problem with one more event at its end."""
    while len((start := words(source)).steps) < 2:
        pass
    story, _, question = start.question.rpartition(". ")
    change = source.randint(2, 9)
    verb, sign = ("gets", 1) if change > start.answer or source.random() < 0.5 else ("gives away", -1)
    answer = start.answer + sign * change
    step = f"{start.answer} {'+' if sign > 0 else '-'} {change} = {answer}. "
    return WorkedProblem(
        f"{story}. Later {story.split()[0]} {verb} {change}. {question}", [*start.steps, step], answer, "", ""
    )


def generated(*kinds: Callable[[random.Random], WorkedProblem]) -> Iterator[Row]:
    source, seen = random.Random(0), set()
    while True:
        if (worked := source.choice(kinds)(source)).question not in seen:
            seen.add(worked.question)
            yield {"problem": worked.question, "answer": str(worked.answer), "solution": "".join(worked.steps).strip()}


def write(rows: list[Row], folder: Path) -> None:
    random.Random(0).shuffle(rows)
    folder.mkdir(parents=True, exist_ok=True)
    parts = {"test": rows[:HELD_OUT], "validation": rows[HELD_OUT : 2 * HELD_OUT], "train": rows[2 * HELD_OUT :]}
    for name, part in parts.items():
        (folder / f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in part), encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--asdiv", type=Path, help="ASDiv.xml")
    parser.add_argument("--gsm8k", help="`gsm8k`, or a file with its training split")
    arguments, output = parser.parse_args(), Path("study_data")
    write(list(islice(generated(words, three_steps), 800)), output / "stories")
    if arguments.asdiv:
        write(list(asdiv(arguments.asdiv)), output / "asdiv")
    if arguments.gsm8k:
        write(list(gsm8k(arguments.gsm8k)), output / "gsm8k")


if __name__ == "__main__":
    main()
