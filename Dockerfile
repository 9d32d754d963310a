# `npm run image` builds the same layout without a container engine.
FROM node:24-bookworm-slim AS build
WORKDIR /opt/ashlar
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts
COPY . .
RUN node scripts/build.js && npm prune --omit=dev --ignore-scripts && rm -r src scripts

FROM node:24-bookworm-slim
RUN apt-get update \
  && apt-get install -y --no-install-recommends e2fsprogs xfsprogs mount libgcrypt20 \
  && rm -rf /var/lib/apt/lists/*
COPY --from=build /opt/ashlar /opt/ashlar
RUN ln -s /opt/ashlar/bin/ashlar.js /usr/local/bin/ashlar
ENTRYPOINT ["ashlar"]
