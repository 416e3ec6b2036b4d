import { IncomingMessage, ServerResponse } from 'node:http'
import { Duplex } from 'node:stream'

function parse(text) {
  const [head, rest] = text.split(/\r\n\r\n(.*)/s)
  const [first, ...lines] = head.split('\r\n')
  const pairs = lines
    .map((line) => line.split(/: (.*)/))
    .map(([name, value]) => [name.toLowerCase(), value])
  const headers = Object.fromEntries(pairs)
  // No body here holds a line break.
  const body = headers['transfer-encoding']
    ? rest
        .split('\r\n')
        .filter((_, at) => at % 2)
        .join('')
    : rest
  return { status: Number(first.split(' ')[1]), headers, body }
}

/**
 * Gives a listener Node's own request and response, on a socket that leads only to `done`. That gets
 * the response, or undefined if it broke off. The result makes the client leave.
 */
export function sendInProcess(
  listener,
  { method = 'GET', url, headers = {}, keepBody = true },
  done,
) {
  let text = ''
  const write = (chunk, _, next) => (
    (text += keepBody || !text ? chunk.toString('latin1', 0, keepBody ? undefined : 1000) : ''),
    next()
  )
  const socket = new Duplex({ read() {}, write }).on('error', () => {})
  const version = { httpVersion: '1.1', httpVersionMajor: 1, httpVersionMinor: 1 }
  const incoming = Object.assign(new IncomingMessage(socket), {
    method,
    url,
    headers,
    complete: true,
    ...version,
  })
  incoming.push(null)
  const outgoing = new ServerResponse(incoming)
  outgoing.assignSocket(socket)
  socket.on('drain', () => outgoing.emit('drain'))
  let finished = false
  outgoing.once('finish', () => ((finished = true), socket.destroy()))
  socket.once('close', () => done(finished ? parse(text) : undefined))
  listener(incoming, outgoing)
  return () => socket.destroy(new Error('the client left'))
}
