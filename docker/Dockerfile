# The base needs Python 3.11 or later and pip, which follows the base's /etc/pip.conf, if any.
ARG PYTHON_IMAGE=python:3.11.14-slim-bookworm
FROM ${PYTHON_IMAGE}
# This asks whether the daemon lives, not whether it is ready: a swarm's DNS names only healthy
# tasks. compose.yaml asks for readiness, which with a large plan can take minutes.
HEALTHCHECK --interval=5s --timeout=5s --start-period=10m \
    CMD ["python", "-I", "-S", "/opt/testbed/healthcheck.py"]
CMD ["testbed", "--help"]

# The daemons cannot write bytecode, so it is made here. The official image has none even for
# Python's own library, which every start and every health check would compile anew.
RUN python -m compileall -q -j 0 -x '/(test|tests|lib2to3|idlelib|site-packages)/' \
    "$(python -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')"

# Dependencies have a layer of their own, which outlives changes to the code. The large packages
# that no round imports are not compiled.
COPY pyproject.toml /usr/src/testbed/
RUN python -m venv --without-pip /opt/testbed \
    && python -c 'import sys, tomllib; print(*tomllib.load(sys.stdin.buffer)["project"]["dependencies"], sep="\n")' \
        < /usr/src/testbed/pyproject.toml > /tmp/requirements.txt \
    && python -m pip --python /opt/testbed install --no-cache-dir --no-compile -r /tmp/requirements.txt \
    && rm /tmp/requirements.txt \
    && find /opt/testbed -type d -path '*/scipy/*' -name tests -prune -exec rm -r {} + \
    && python -m compileall -q -j 0 -x '/(tests|scipy|matplotlib|mpl_toolkits|fontTools|PIL)/' /opt/testbed/lib

# New volumes take their owner from the two folders made here.
COPY . /usr/src/testbed/
RUN python -m pip --python /opt/testbed install --no-cache-dir --no-deps /usr/src/testbed \
    && install -m 644 /usr/src/testbed/docker/healthcheck.py /opt/testbed/ \
    && install -m 755 /usr/src/testbed/docker/testbed-* /opt/testbed/bin/ \
    && install -d -o 10001 -g 10001 /var/lib/testbed /run/testbed

ENV PATH=/opt/testbed/bin:$PATH HOME=/tmp TESTBED_TOKEN_FILE=/run/testbed/token
USER 10001:10001
WORKDIR /var/lib/testbed
