# docker build -t psa .                                    for a CPU
# docker build -t psa --build-arg ACCELERATOR=cuda13 .     or cuda12, or tpu: an extra of JAX
# docker run --rm -v "$PWD:/data" --user "$(id -u)" psa predict rules.psa rows.csv --target default
FROM python:3.13-slim

ARG ACCELERATOR=cpu
COPY pyproject.toml README.md /source/
COPY psa_jax /source/psa_jax
RUN pip install --no-cache-dir "/source[checkpoint,excel,export,nn]" "jax[${ACCELERATOR}]" \
    && useradd --create-home psa \
    && install --directory --owner psa /data

USER psa
WORKDIR /data
ENTRYPOINT ["psa"]
CMD ["--help"]
