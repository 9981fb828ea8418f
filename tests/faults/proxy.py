"""A TCP forwarder between two loopback ports, whose connections can be cut."""

import socket
import threading
from contextlib import suppress

from tests.harness.servers import free_port


class Proxy:
    def __init__(self, target):
        self.port, self.target, self._open = free_port(), target, set()
        self._listener = socket.create_server(("127.0.0.1", self.port), backlog=512)
        self.refusing, self.received = False, 0
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        while True:
            client, _ = self._listener.accept()
            try:
                if self.refusing:
                    raise ConnectionRefusedError
                server = socket.create_connection(("127.0.0.1", self.target))
            except OSError:
                client.close()
                continue
            for source, target in ((client, server), (server, client)):
                source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._open.add(source)
                threading.Thread(target=self._pump, args=(source, target, source is server), daemon=True).start()

    def _pump(self, source, target, is_answer):
        with source:
            with suppress(OSError):
                while data := source.recv(65536):
                    self.received += len(data) * is_answer
                    target.sendall(data)
            with suppress(OSError):
                target.shutdown(socket.SHUT_RDWR)
            self._open.discard(source)

    def cut(self):
        for connection in list(self._open):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
