"""`despd compile`."""

import typer


def command() -> None:
    """Compile the estimator now, so that no later command has to wait for it. Use it when you build an image."""
    from despd_stream import jit

    jit.compile_all()
    # The cache may have been made on another processor, for which Numba compiles again as it loads.
    jit.warm_up_all()
    typer.echo(f"The compiled estimator is in {jit.cache_folder()}.")
