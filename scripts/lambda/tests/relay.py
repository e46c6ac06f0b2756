"""A relay to the backend, whose connections can be made to die."""

import contextlib
import socket
import threading


class Relay:
    def __init__(self, port):
        self.target = ("127.0.0.1", port)
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self.listener.getsockname()[1]}"
        self.pairs = []
        self.is_down = False
        self.silenced = set()
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self):
        with contextlib.suppress(OSError):
            while True:
                near = self.listener.accept()[0]
                if self.is_down:
                    near.close()
                    continue
                far = socket.create_connection(self.target)
                self.pairs.append((near, far))
                for ends in (near, far), (far, near):
                    threading.Thread(target=self.pump, args=ends, daemon=True).start()

    def pump(self, source, sink):
        with contextlib.suppress(OSError):
            source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(65536):
                if source not in self.silenced:
                    sink.sendall(data)

    def silence(self):
        """As a NAT gateway that has forgotten them: nothing arrives, and nobody is told."""
        self.silenced.update(end for pair in self.pairs for end in pair)

    def cut(self):
        for end in (end for pair in self.pairs for end in pair):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def go_down(self):
        self.is_down = True
        self.cut()

    def close(self):
        self.listener.shutdown(socket.SHUT_RDWR)
        self.cut()
        for end in (self.listener, *(end for pair in self.pairs for end in pair)):
            end.close()
