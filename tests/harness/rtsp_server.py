"""GStreamer's RTSP server. It runs under the system's Python, which has `gi`; see rtsp.py."""

import json
import sys

import gi  # type: ignore[import-not-found]

gi.require_version("Gst", "1.0")
gi.require_version("GstRtsp", "1.0")
gi.require_version("GstRtspServer", "1.0")
from gi.repository import GLib, Gst, GstRtsp, GstRtspServer  # type: ignore[import-not-found]  # noqa: E402


def token(role: str) -> object:
    made = GstRtspServer.RTSPToken()
    made.set_string("media.factory.role", role)
    return made


def serve(port: str, pipelines: dict[str, str], method: str, password: str) -> None:
    Gst.init(None)
    server = GstRtspServer.RTSPServer(address="127.0.0.1", service=port)
    if method:
        auth = GstRtspServer.RTSPAuth()
        auth.set_supported_methods(getattr(GstRtsp.RTSPAuthMethod, method.upper()))
        auth.add_basic(GstRtspServer.RTSPAuth.make_basic("admin", password), token("viewer"))
        auth.add_digest("admin", password, token("viewer"))
        server.set_auth(auth)
    for path, pipeline in pipelines.items():
        factory = GstRtspServer.RTSPMediaFactory()
        factory.set_launch(f"( {pipeline} )")
        factory.set_protocols(GstRtsp.RTSPLowerTrans.TCP)
        role = "viewer, media.factory.access=true, media.factory.construct=true"
        factory.add_role_from_structure(Gst.Structure.new_from_string(role))
        server.get_mount_points().add_factory(f"/{path}", factory)
    assert server.attach(None)
    print(server.get_bound_port(), flush=True)
    GLib.MainLoop().run()


if __name__ == "__main__":
    serve(**json.loads(sys.argv[1]))
