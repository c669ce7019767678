# Build from the root of the repository: docker build -f deploy/Dockerfile .

FROM python:3.11.13-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY despd_stream despd_stream
RUN python -m venv /opt/despd && /opt/despd/bin/pip install --no-cache-dir --constraint constraints.txt '.[databento,notify]'

FROM python:3.11.13-slim-bookworm
RUN useradd --uid 10001 --create-home despd
COPY --from=build /opt/despd /opt/despd
ENV PATH=/opt/despd/bin:$PATH PYTHONUNBUFFERED=1 DESPD_HOST=0.0.0.0
USER 10001
WORKDIR /home/despd
# Compile the estimator now, so that containers start at once. On a different processor it is compiled again.
RUN despd compile
EXPOSE 8000
ENTRYPOINT ["despd"]
CMD ["serve"]
