import asyncio


async def serve(reader, writer):
    try:
        while True:
            head = await reader.readuntil(b"\r\n\r\n")
            path = head.split()[1].decode()
            if path == "/peer":
                body = writer.get_extra_info("peername")[0].encode()
            else:
                with open("." + path, "rb") as file:
                    body = file.read()
            writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body))
            await writer.drain()
    except (asyncio.IncompleteReadError, ConnectionError):
        writer.close()


async def main():
    await (await asyncio.start_server(serve, port=80)).serve_forever()


asyncio.run(main())
