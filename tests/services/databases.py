"""Starts PostgreSQL and MariaDB on loopback, and ends them."""

import contextlib
import os
import shutil
import socket
import subprocess
import tempfile
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import psycopg
import pymysql

PASSWORD = "open-s3same"


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


def postgres_program(name: str) -> str:
    """Debian keeps the server's programs off the PATH."""
    found = sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"))
    return str(found[-1]) if found else name


def make_certificate(folder: Path) -> None:
    """Writes `ca.crt`, and `server.crt` and `server.key` for the name `localhost`."""
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "2"]
    own = ["-addext", "subjectAltName=DNS:localhost", "-addext", "basicConstraints=CA:FALSE"]
    for name, more in ("ca", []), ("server", ["-CA", "ca.crt", "-CAkey", "ca.key", *own]):
        files = ["-keyout", f"{name}.key", "-out", f"{name}.crt", "-subj", f"/CN={name}"]
        subprocess.run([*request, *files, *more], cwd=folder, check=True, capture_output=True)


class Database:
    """A database in PostgreSQL. Calling it runs SQL and gives the rows."""

    def __init__(self, url: str) -> None:
        self.url = url

    def connect(self) -> psycopg.Connection[Any]:
        return psycopg.connect(self.url, autocommit=True)

    def __call__(self, sql: str) -> list[Any]:
        with self.connect() as connection:
            cursor = connection.execute(sql.encode())
            return cursor.fetchall() if cursor.description else []

    def one(self, sql: str) -> Any:
        return self(sql)[0][0]


class Postgres:
    """A server with TLS and passwords. `settings` are those of `postgresql.conf`."""

    def __init__(self, **settings: str) -> None:
        self.port = free_port()
        self.folder = Path(tempfile.mkdtemp(prefix="kindling-postgres-"))
        self.admin = Database(self.url("postgres"))
        # The defaults of a session are unlike Kindling's, which must not rely on them.
        self.settings = {
            "port": str(self.port),
            "listen_addresses": "127.0.0.1",
            "unix_socket_directories": str(self.folder),
            "wal_level": "logical",
            "fsync": "off",
            "ssl": "on",
            "ssl_cert_file": str(self.folder / "server.crt"),
            "ssl_key_file": str(self.folder / "server.key"),
            "timezone": "Asia/Kolkata",
            "bytea_output": "escape",
        } | settings

    def url(self, database: str, user: str = "admin") -> str:
        return f"postgres://{user}:{PASSWORD}@127.0.0.1:{self.port}/{database}"

    def _call(self, program: str, *args: str) -> None:
        # The server refuses to run as root.
        user = "postgres" if os.geteuid() == 0 else None
        command = [postgres_program(program), "-D", "data", *args]
        subprocess.run(command, cwd=self.folder, user=user, check=True, stdout=subprocess.DEVNULL)

    def start(self) -> None:
        self._call("pg_ctl", "start", "--wait", "--log", "log")

    def crash(self) -> None:
        self._call("pg_ctl", "stop", "--mode", "immediate")

    def log(self) -> str:
        return (self.folder / "log").read_text()

    @contextlib.contextmanager
    def database(self) -> Iterator[Database]:
        name = f"db_{uuid.uuid4().hex[:8]}"
        self.admin(f"create database {name}")
        yield Database(self.url(name))
        self.admin(f"select pg_terminate_backend(pid, 5000) from pg_stat_activity where datname = '{name}'")
        self.admin(f"drop database {name}")

    def __enter__(self) -> Self:
        make_certificate(self.folder)
        (self.folder / "password").write_text(PASSWORD)
        for path in [self.folder, *self.folder.iterdir()] if os.geteuid() == 0 else []:
            shutil.chown(path, "postgres")
        self._call("initdb", "-U", "admin", "--pwfile=password", "-A", "scram-sha-256", "-E", "UTF8", "--no-sync")
        with (self.folder / "data/postgresql.conf").open("a") as file:
            file.writelines(f"{name} = '{value}'\n" for name, value in self.settings.items())
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.crash()
        shutil.rmtree(self.folder)


class MariaDb:
    """A server with TLS, and the database `shop`. Calling it runs SQL there and gives the rows."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.port = folder, free_port()
        self.url = f"mysql://reader:{PASSWORD}@127.0.0.1:{self.port}/shop"

    def __call__(self, sql: str) -> list[Any]:
        with pymysql.connect(unix_socket=str(self.folder / "socket"), user="root", autocommit=True) as connection:
            cursor = connection.cursor()
            for statement in ["create database if not exists shop", "use shop", *sql.split(";\n")]:
                cursor.execute(statement)
            return list(cursor.fetchall())

    def __enter__(self) -> Self:
        make_certificate(self.folder)
        common = ["--no-defaults", f"--datadir={self.folder}/data", *["--user=root"] * (os.geteuid() == 0)]
        install = ["mariadb-install-db", *common, "--auth-root-authentication-method=normal", "--skip-test-db"]
        subprocess.run(install, check=True, capture_output=True)
        places = ["--bind-address=127.0.0.1", f"--port={self.port}", f"--socket={self.folder}/socket"]
        tls = [f"--ssl-cert={self.folder}/server.crt", f"--ssl-key={self.folder}/server.key"]
        settings = ["--default-time-zone=+05:30", "--sql-mode=", "--general-log", "--log-output=TABLE"]
        program = shutil.which("mariadbd") or "/usr/sbin/mariadbd"
        self.process = subprocess.Popen([program, *common, *places, *tls, *settings], stderr=subprocess.DEVNULL)
        while not (self.folder / "socket").exists():
            assert self.process.poll() is None, "MariaDB did not start"
            time.sleep(0.05)
        self(f"grant select on shop.* to reader identified by '{PASSWORD}'")
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()
