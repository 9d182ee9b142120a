"""basin behind HTTP. It needs the ``server`` extra.

    python examples/service.py --port 8000
    curl localhost:8000/optimize -H 'content-type: application/json' \\
        -d '{"x0": [1, 2, 3], "sigma": 0.5, "maxfevals": 5000, "function": "rosenbrock"}'

A request names one of basin's test functions and never carries code. The service listens on
loopback only and has no login. ``GET /limits`` and ``/docs`` state what it accepts.
"""

import argparse
import math
import threading
from collections.abc import Awaitable, Callable
from typing import Annotated

import numpy as np
import uvicorn
from fastapi import FastAPI, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.middleware.trustedhost import TrustedHostMiddleware
from fastapi.responses import JSONResponse
from pydantic import BaseModel, ConfigDict, Field, field_validator

import basin
from basin import testfunctions

MAX_BODY_BYTES = 16_384
MAX_DIMS = 200
MAX_EVALS = 1_000_000
MAX_SECONDS = 10
MAX_RUNS_AT_ONCE = 2


class Task(BaseModel):
    """What to minimise, from where, and for how long."""

    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False)

    x0: Annotated[list[float], Field(min_length=1, max_length=MAX_DIMS)]
    sigma: Annotated[float, Field(gt=0)]
    maxfevals: Annotated[int, Field(ge=1, le=MAX_EVALS)]
    function: str = "sphere"
    seed: Annotated[int, Field(ge=0, lt=2**64)] | None = None

    @field_validator("function")
    @classmethod
    def is_known(cls, name: str) -> str:
        if name not in testfunctions.ALL:
            raise ValueError(f"it must be one of {', '.join(testfunctions.ALL)}")
        return name


class Answer(BaseModel):
    """The best point, its value, the evaluations spent, and why the run ended."""

    xmin: list[float]
    fbest: float
    evals: int
    dims: int
    message: str


app = FastAPI(title="basin", version=basin.__version__)
# A web page must not reach the service by pointing a name of its own at loopback.
app.add_middleware(TrustedHostMiddleware, allowed_hosts=["localhost", "127.0.0.1"])
free_runs = threading.Semaphore(MAX_RUNS_AT_ONCE)


@app.middleware("http")
async def limit_size(
    request: Request, onward: Callable[[Request], Awaitable[Response]]
) -> Response:
    """Refuse a body that is too large, or of unknown size, before reading it."""
    if "transfer-encoding" in request.headers:
        return JSONResponse({"detail": "send the body with a Content-Length"}, 411)
    if int(request.headers.get("content-length", 0)) > MAX_BODY_BYTES:
        return JSONResponse({"detail": f"the body may have at most {MAX_BODY_BYTES} bytes"}, 413)
    return await onward(request)


@app.exception_handler(RequestValidationError)
async def explain(request: Request, error: RequestValidationError) -> Response:
    """FastAPI's usual answer, without its echo of the input: JSON cannot hold a NaN."""
    faults = [{key: fault[key] for key in ("type", "loc", "msg")} for fault in error.errors()]
    return JSONResponse({"detail": faults}, 422)


@app.get("/limits")
async def limits() -> dict[str, int | list[str]]:
    """What a request may ask for."""
    return {
        "body_bytes": MAX_BODY_BYTES,
        "dims": MAX_DIMS,
        "maxfevals": MAX_EVALS,
        "seconds": MAX_SECONDS,
        "runs_at_once": MAX_RUNS_AT_ONCE,
        "functions": list(testfunctions.ALL),
    }


# Not async, so FastAPI runs it on a thread and goes on answering other requests.
@app.post("/optimize")
def optimize(task: Task) -> Answer:
    """Minimise a test function with CMA-ES. At the time limit, the best so far is returned."""
    if not free_runs.acquire(blocking=False):
        raise HTTPException(503, f"{MAX_RUNS_AT_ONCE} runs are under way", {"Retry-After": "1"})
    try:
        with np.errstate(all="ignore"):
            result = basin.minimize(
                testfunctions.ALL[task.function],
                task.x0,
                sigma=task.sigma,
                seed=task.seed,
                max_evals=task.maxfevals,
                max_time=MAX_SECONDS,
                vectorized=True,
            )
    except ValueError as error:  # such as a function that is not defined in this dimension
        raise HTTPException(422, str(error)) from None
    finally:
        free_runs.release()
    if not (math.isfinite(result.fun) and np.isfinite(result.x).all()):
        raise HTTPException(422, f"no value was finite: {result.message}")
    return Answer(
        xmin=result.x.tolist(),
        fbest=result.fun,
        evals=result.nfev,
        dims=result.x.size,
        message=result.message,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Serve basin on loopback.")
    parser.add_argument("--port", type=int, default=8000, help="0 takes any that is free")
    uvicorn.run(app, host="127.0.0.1", port=parser.parse_args().port)
