"""A read-only SFTP server on loopback, from Paramiko's parts."""

import contextlib
import os
import socket
import threading

import paramiko

PASSWORD = "n0t-f0r-a-message"


class _Login(paramiko.ServerInterface):
    def check_auth_password(self, username, password):
        return paramiko.AUTH_SUCCESSFUL if password == PASSWORD else paramiko.AUTH_FAILED

    def check_channel_request(self, kind, chanid):
        return paramiko.OPEN_SUCCEEDED


class _Files(paramiko.SFTPServerInterface):
    def stat(self, path):
        if not os.path.exists(path):
            return paramiko.SFTP_NO_SUCH_FILE
        return paramiko.SFTPAttributes.from_stat(os.stat(path), os.path.basename(path))

    def list_folder(self, path):
        if not os.path.isdir(path):
            return paramiko.SFTP_NO_SUCH_FILE
        return [self.stat(os.path.join(path, name)) for name in os.listdir(path)]

    def open(self, path, flags, attr):
        if not os.path.isfile(path):
            return paramiko.SFTP_NO_SUCH_FILE
        handle = paramiko.SFTPHandle(flags)
        handle.readfile = open(path, "rb")  # noqa: SIM115  # the handle closes it
        handle.stat = lambda: self.stat(path)
        return handle


@contextlib.contextmanager
def sftp_server():
    """Yields the URL of this machine's root folder."""
    key, sessions = paramiko.ECDSAKey.generate(), []

    def serve():
        with contextlib.suppress(OSError):  # the listener was closed
            while True:
                connection = listener.accept()[0]
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                sessions.append(session := paramiko.Transport(connection))
                session.add_server_key(key)
                session.set_subsystem_handler("sftp", paramiko.SFTPServer, _Files)
                session.start_server(server=_Login())

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        try:
            yield f"sftp://tester:{PASSWORD}@127.0.0.1:{listener.getsockname()[1]}"
        finally:
            for session in sessions:
                session.close()
