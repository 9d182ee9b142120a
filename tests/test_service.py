"""The service example, as a real uvicorn process on loopback."""

import contextlib
import http.client
import json
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import basin
from basin import testfunctions
from tests.programs import ROOT, environment

TASK = {"x0": [1, 2, 3], "sigma": 0.5, "maxfevals": 5000}


@contextlib.contextmanager
def serving(log, *arguments):
    """Start a server, and give its port once it says that it listens on loopback."""
    with (
        log.open("w") as output,
        subprocess.Popen(
            [sys.executable, *arguments],
            cwd=ROOT / "examples",
            env=environment(),
            stdout=output,
            stderr=output,
        ) as server,
    ):
        try:
            while not (
                found := re.search(r"running on http://127\.0\.0\.1:(\d+) ", log.read_text())
            ):
                assert server.poll() is None, log.read_text()
                time.sleep(0.05)
            yield int(found[1])
        finally:
            server.kill()


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("service") / "log", "service.py", "--port", "0") as port:
        yield port


def call(port, body=None, path="/optimize", **headers):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        connection.request(
            "GET" if body is None else "POST",
            path,
            json.dumps(body) if isinstance(body, dict) else body,
            {"Content-Type": "application/json", **headers},
        )
        response = connection.getresponse()
        text = response.read().decode()
    return response.status, json.loads(text) if response.status == 200 else text


def test_the_default_function_is_the_sphere(port):
    status, answer = call(port, TASK)
    assert (status, answer["dims"]) == (200, 3)
    assert answer["xmin"] == pytest.approx([0, 0, 0], abs=1e-5)
    assert 0 < answer["evals"] <= 5000


def test_the_answer_is_that_of_minimize(port):
    _, answer = call(port, TASK | {"function": "rosenbrock", "seed": 5, "maxfevals": 100})
    result = basin.minimize(
        testfunctions.rosenbrock, [1, 2, 3], sigma=0.5, seed=5, max_evals=100, vectorized=True
    )
    assert answer["xmin"] == result.x.tolist()
    assert (answer["fbest"], answer["evals"]) == (result.fun, 100)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"x0": []}, "x0"),
        ({"x0": [0] * 201}, "at most 200"),
        ({"x0": [float("nan")]}, "finite"),
        ({"x0": ["1"]}, "x0"),
        ({"x0": [1e160]}, "no value was finite"),
        ({"sigma": 0}, "sigma"),
        ({"sigma": float("inf")}, "finite"),
        ({"maxfevals": 0}, "maxfevals"),
        ({"maxfevals": 1_000_001}, "1000000"),
        ({"seed": -1}, "seed"),
        ({"function": "lambda x: x @ x"}, "rosenbrock"),
        ({"function": "powell"}, "powell"),
        ({"maxfeval": 10}, "maxfeval"),
    ],
)
def test_a_bad_request_is_refused_with_its_cause(port, change, words):
    status, text = call(port, TASK | change)
    assert status == 422
    assert words in text


def test_a_body_must_be_json_of_a_known_small_size(port):
    limit = call(port, path="/limits")[1]["body_bytes"]
    assert call(port, "{")[0] == 422
    assert call(port, json.dumps(TASK).ljust(limit))[0] == 200
    # The headers alone are enough for a refusal.
    assert call(port, "", **{"Content-Length": str(limit + 1)})[0] == 413
    assert call(port, "", **{"Transfer-Encoding": "chunked"})[0] == 411


def test_a_request_for_another_name_is_refused(port):
    assert call(port, TASK, Host="another.invalid")[0] == 400


HELD_SERVICE = """
import os, sys, service, uvicorn
def held(points):
    open(os.path.join(sys.argv[1], f"started {points.shape[1]}"), "w").close()
    while not os.path.exists(os.path.join(sys.argv[1], "go")):
        sum(range(100_000))
    return points[:, 0] ** 2
service.testfunctions.ALL = {**service.testfunctions.ALL, "held": held}
service.MAX_SECONDS = 1
uvicorn.run(service.app, host="127.0.0.1", port=0)
"""


def test_it_answers_while_solving_and_limits_runs_and_time(tmp_path):
    with (
        ThreadPoolExecutor() as pool,
        serving(tmp_path / "log", "-c", HELD_SERVICE, tmp_path) as port,
    ):
        tasks = [TASK | {"function": "held", "x0": [1] * n} for n in (1, 2)]
        runs = [pool.submit(call, port, task) for task in tasks]
        while len(list(tmp_path.glob("started *"))) < 2:
            assert not any(run.done() for run in runs)
            time.sleep(0.05)
        assert call(port, path="/limits")[0] == 200
        assert call(port, TASK)[0] == 503

        time.sleep(1)  # past the limit of time
        (tmp_path / "go").touch()
        for run in runs:
            status, answer = run.result()
            assert status == 200
            assert "with a limit of 1 s" in answer["message"]
        assert call(port, TASK)[0] == 200
