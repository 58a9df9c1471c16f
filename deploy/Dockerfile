# Build from the top of a checkout: docker build -f deploy/Dockerfile -t sketchcast:local .
#
# Both bases need the same Python at the same path, and the first also needs a C compiler.
ARG BUILD_BASE=python:3.11-bookworm
ARG RUN_BASE=python:3.11-slim-bookworm

FROM ${BUILD_BASE} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /source

# The dependencies come first, so that a change to the source does not install them again.
# galois is left out: it brings numba and LLVM, and the daemons need it only without the C kernel.
COPY pyproject.toml ./
RUN python -c "import tomllib; \
print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" \
        | grep -v '^galois' >/tmp/requirements.txt \
    && python -m venv --without-pip /opt/sketchcast \
    && python -m pip --python /opt/sketchcast/bin/python install -r /tmp/requirements.txt

COPY . .
RUN python -m pip --python /opt/sketchcast/bin/python install --no-deps .

FROM ${RUN_BASE}
COPY --from=build /opt/sketchcast /opt/sketchcast
ENV PATH=/opt/sketchcast/bin:$PATH

# The imports fail the build if the C kernel did not compile. They also leave bytecode for the
# standard library, which the official images lack and a read-only container could not keep.
# A new volume takes its owner from the folder that it covers.
RUN python -c "import _sketchcast_node.coding._native, _sketchcast_coordinator.deploy.feeder, \
_sketchcast_coordinator.commands.coordinator, _sketchcast_coordinator.commands.node, \
_sketchcast_coordinator.commands.serve, _sketchcast_coordinator.commands.join" \
    && groupadd --gid 10001 sketchcast \
    && useradd --uid 10001 --gid 10001 --no-log-init --home-dir /data sketchcast \
    && install -d -o 10001 -g 10001 -m 750 /data /token

USER 10001:10001
WORKDIR /data
ENTRYPOINT ["sketchcast"]
CMD ["--help"]
