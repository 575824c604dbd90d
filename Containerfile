# Pin the base by digest for an image that is to be measured: --build-arg BASE=node@sha256:…
ARG BASE=docker.io/library/node:24-bookworm-slim

FROM ${BASE} AS build
WORKDIR /app
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts
COPY tsconfig.json ./
COPY scripts scripts
COPY src src
RUN npm run build
RUN npm prune --omit=dev --ignore-scripts

FROM ${BASE}
WORKDIR /app
COPY --from=build /app/package.json ./
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/dist dist
# Waiting usage records and budgets. Mount a named volume here, so that they outlast the container.
RUN install -d -o 1000 -g 1000 -m 0700 /var/lib/teegate
ENV STATE_DIRECTORY=/var/lib/teegate
VOLUME /var/lib/teegate
# The SEV-SNP and TDX devices and configfs-tsm are root's: run with --user 0.
USER 1000:1000
EXPOSE 443
ENTRYPOINT ["node", "--max-semi-space-size=16", "--no-allocation-site-pretenuring", "/app/dist/cli/main.js"]
CMD ["-c", "/etc/teegate/config.yaml"]
