# Build from the project's root: docker build -f deploy/Dockerfile .
FROM python:3.12-slim
COPY pyproject.toml README.md LICENSE /source/
COPY stabvard /source/stabvard
RUN pip install --no-cache-dir '/source[notify,plot,ubx]' \
    && useradd --system --groups dialout stabvard \
    && install -d -o stabvard /var/lib/stabvard
USER stabvard
ENV STATE_DIRECTORY=/var/lib/stabvard
VOLUME /var/lib/stabvard
EXPOSE 11139
ENTRYPOINT ["stabvard"]
CMD ["run", "--config", "/etc/stabvard/stabvard.yaml"]
