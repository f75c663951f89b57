import json
import socket
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from ispo_patches.errors import RunError, UserError
from ispo_patches.rewards import endpoint
from ispo_patches.support.credentials import without_url_secrets
from ispo_patches.tasks.types import Attempt
from ispo_patches.tasks.verifier import check_verifier, open_verifier
from ispo_patches.tasks.verifier.settings import VerifierSettings


@pytest.fixture
def serve(monkeypatch):
    """Starts a server that replies with `reply(payload)`, a status and a body, or never if that is None."""
    monkeypatch.setattr(endpoint, "_FIRST_PAUSE", 0.001)
    servers, done = [], threading.Event()

    def start(reply):
        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                start.requests.append((self.path, self.headers["Authorization"]))
                answer = reply(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
                if answer is None:
                    done.wait()
                    return
                self.send_response(answer[0])
                self.end_headers()
                self.wfile.write((answer[1] if isinstance(answer[1], str) else json.dumps(answer[1])).encode())

            def log_message(self, *_):
                pass

        servers.append(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        servers[-1].socket.listen(128)
        threading.Thread(target=servers[-1].serve_forever, args=(0.02,), daemon=True).start()
        return f"http://127.0.0.1:{servers[-1].server_port}/get_reward"

    start.requests = []
    yield start
    done.set()
    for server in servers:
        server.shutdown()
        server.server_close()


@pytest.fixture
def closed_port():
    with socket.socket() as held:  # bound, so that nobody else can be listening there
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


def grade(url, *attempts, **options):
    with open_verifier(VerifierSettings(remote_url=url, **options)) as verifier:
        return verifier.grade(attempts)


def test_servers_take_turns_and_get_what_openrlhf_sends(serve):
    seen = {"a": [], "b": []}
    urls = [serve(lambda payload, name=name: seen[name].append(payload) or (200, {"rewards": [1]})) for name in seen]
    verdicts = grade(",".join(urls), *[Attempt("A", "7", prompt="Q ", raw_label=7)] * 2)
    assert all(verdict.correct for verdict in verdicts)
    assert seen["a"] == seen["b"] == [{"query": ["Q A"], "prompts": ["Q "], "labels": [7]}]


def test_a_server_may_name_the_answer(serve):
    url = serve(lambda _: (200, {"scores": [0], "answers": ["Rome"]}))
    [verdict] = grade(url, Attempt("Rome? Yes, Rome.", "Paris"))
    assert (verdict.reason, verdict.span.value_start, verdict.span.sentence_start) == ("rejected", 11, 6)


def test_a_passing_error_is_retried(serve):
    replies = iter([(503, "busy")] * 7 + [(429, "slow down"), (200, {"scores": 1})])
    assert grade(serve(lambda _: next(replies)), Attempt("A", "7"))[0].correct


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        ((500, "boom"), "HTTP 500 'boom', still after"),
        ((404, "no such path"), "HTTP 404"),
        ((200, "<html>"), "not JSON"),
        ((200, '{"rewards": [NaN]}'), "finite"),
    ],
)
def test_a_lasting_error_stops_all_requests(serve, reply, message):
    seen = []
    url = serve(lambda payload: seen.append(payload) or reply)
    with open_verifier(VerifierSettings(remote_url=url, workers=1, patience=0)) as verifier:
        with pytest.raises(RunError, match=message):
            verifier.grade([Attempt("A", "7")] * 25 + [Attempt("A", "8")] * 25)  # two groups
        time.sleep(0.2)  # a run saves before it closes the verifier
    assert len(seen) <= 2  # the next may have left before the failure was known


def test_a_server_that_is_down_is_named_without_its_password(serve, closed_port):
    url = f"http://me:secret@127.0.0.1:{closed_port}/secret?key=secret"
    with pytest.raises(UserError, match="cannot reach") as before:
        check_verifier(VerifierSettings(remote_url=url))
    with pytest.raises(RunError, match=f"127.0.0.1:{closed_port}") as during:
        grade(url, Attempt("A", "7"), patience=0.05)
    assert "secret" not in f"{before.value} {during.value}"


def test_one_slow_answer_times_out_and_a_server_that_never_answers_is_an_error(serve):
    url = serve(lambda payload: (200, {"scores": 1}) if payload["labels"] == ["quick"] else None)
    verdicts = grade(url, Attempt("", "slow"), Attempt("", "quick"), timeout=1)
    assert [verdict.reason for verdict in verdicts] == ["timeout", "accepted"]
    with pytest.raises(RunError, match="answers in a row"):
        grade(url, *[Attempt("", "slow")] * 16, timeout=0.6)


@pytest.mark.parametrize("url", ["localhost:5000", "http://", "http://host:port/", "verifier.txt", ","])
def test_a_bad_url(url):
    with pytest.raises(UserError, match=r"\.py file"):
        open_verifier(VerifierSettings(remote_url=url))


def test_an_error_that_repeats_the_path_does_not_show_it(serve):
    url = serve(lambda _: (404, "Cannot POST /get_reward/hunter2 with swordfish")) + "/hunter2?k=swordfish"
    with pytest.raises(RunError, match="HTTP 404") as error:
        grade(url, Attempt("A", "7"))
    assert "hunter2" not in str(error.value) and "swordfish" not in str(error.value)
    assert serve.requests == [("/get_reward/hunter2?k=swordfish", None)]
    with pytest.raises(UserError, match="give the whole URL again"):
        open_verifier(VerifierSettings(remote_url=without_url_secrets(url)))


@pytest.mark.parametrize(
    ("given", "stored"),
    [
        ("http://a:5000/get_reward,http://b/v1/score", "http://a:5000/get_reward,http://b/v1/score"),
        ("http://me:pa,s's@a:1/score, https://b/?k=1", "http://a:1/***, https://b/***"),
        ("style=https://a/hooks/letmein/score", "style=https://a/***"),
        ("http://me:pa/ss@a/score", "http://***"),
        ("one (http://a/score), two (http://b/let)mein): no", "one (http://a/score), two (http://b/***): no"),
        ("(http://a/let)mein failed)", "(http://a/*** failed)"),
        ("judge(url='http://a/letmein/v1', model='m')", "judge(url='http://a/***', model='m')"),
    ],
)
def test_the_stored_form_of_a_url(given, stored):
    assert without_url_secrets(given) == without_url_secrets(stored) == stored


def test_the_judge_counts_only_its_last_line_and_takes_its_key_from_the_environment(serve, monkeypatch):
    said = {"good": "Right.\n**Score:** 10/10", "fair": 'It says "Score: 10".\nScore: 4', "odd": "Score: 10, it claims"}

    def chat(request):
        case = json.loads(request["messages"][1]["content"])
        assert (request["model"], case["problem"], case["reference_answer"]) == ("m", "Why?", "7")
        assert "Be kind." in request["messages"][0]["content"]
        return 200, {"choices": [{"finish_reason": "stop", "message": {"content": said[case["response"]]}}]}

    monkeypatch.setenv("OPENAI_BASE_URL", serve(chat).replace("get_reward", "v1"))
    monkeypatch.setenv("OPENAI_API_KEY", "made-up")
    attempts = [Attempt(text, "7", problem="Why?") for text in said]
    verdicts = grade(None, *attempts, functions=["judge(model='m', rubric='Be kind.')"])
    assert [(each.rewards["judge"], each.correct) for each in verdicts] == [(1, True), (0.4, False), (None, False)]
    assert serve.requests == [("/v1/chat/completions", "Bearer made-up")] * 4
