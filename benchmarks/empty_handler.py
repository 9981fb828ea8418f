"""What a gate's rate is measured against: plain aiohttp, doing nothing. Its argument is a port."""

import sys

from aiohttp import web


async def check(_: web.Request) -> web.Response:
    return web.Response()


if __name__ == "__main__":
    application = web.Application()
    application.router.add_get("/check", check)
    web.run_app(application, host="127.0.0.1", port=int(sys.argv[1]), access_log=None)
