import { IncomingMessage, OutgoingMessage, ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import { Writable } from 'node:stream'
import { HeldOutput } from './held-output.js'
import { beforeSerializing, freezeHead, hasEnded, NATIVE, outletOf } from './node.js'

/** A response on a connection that only collects what it is sent. */
function probe(): { outgoing: ServerResponse; sent: () => string; end: () => void } {
  let sent = ''
  const socket = new Writable({ write: (chunk, _, done) => ((sent += String(chunk)), done()) })
  const version = { method: 'GET', httpVersionMajor: 1, httpVersionMinor: 1 }
  const outgoing = new ServerResponse(Object.assign(new IncomingMessage(socket as Socket), version))
  outgoing.assignSocket(socket as Socket)
  // A monitoring agent should not take the probe for a request.
  outgoing.emit = () => false
  const end = () => void OutgoingMessage.prototype.end.call(outgoing, 'body', 'utf8')
  return { outgoing, sent: () => sent, end }
}

/** Each check is named for what goes wrong if it fails. */
const CHECKS: Record<string, () => boolean> = {
  "a response's head does not pass through its writeHead"() {
    const { outgoing, end } = probe()
    const writeHead = outgoing.writeHead.bind(outgoing)
    let calls = 0
    outgoing.writeHead = (status: number) => (calls++, writeHead(status))
    end()
    return calls === 1
  },
  "a response's final headers cannot be seen"() {
    const { outgoing, sent, end } = probe()
    beforeSerializing(outgoing, () => outgoing.setHeader('x-probe', 'final'))
    end()
    // Bun follows Node's steps only for a response with no connection, such as this one.
    return sent().includes('x-probe: final') && process.versions.bun === undefined
  },
  "a response's head cannot be held back"() {
    const { outgoing } = probe()
    const thaw = freezeHead(outgoing)
    const isFrozen = outgoing.headersSent && throws(() => outgoing.setHeader('x-probe', 'late'))
    thaw()
    return isFrozen && !outgoing.headersSent
  },
  "a response's bytes cannot be held back"() {
    const { outgoing, sent, end } = probe()
    const [outlet, names] = outletOf(outgoing)
    for (const name of names) outlet[name] = () => true
    end()
    return hasEnded(outgoing) && sent() === ''
  },
  "a response's body cannot be replaced"() {
    const { outgoing, sent, end } = probe()
    outgoing.setHeader('Content-Length', 4)
    const replace = ([body]: readonly unknown[]) => Buffer.from(String(body).toUpperCase())
    const output = new HeldOutput(outgoing, { wantsOutput: () => true, replace }, true)
    end()
    output.check()
    return /^HTTP[^]*\r\n\r\nBODY$/.test(sent())
  },
}

function throws(action: () => unknown): boolean {
  try {
    action()
    return false
  } catch {
    return true
  }
}

function passes(check: () => boolean): boolean {
  try {
    return check()
  } catch {
    // The app may have wrapped Node's own methods in code that needs a real request.
    return NATIVE._storeHeader !== null
  }
}

let fault: string | null | undefined

/** Says what this runtime does differently from Node, if that makes caching responses unsafe. */
export function runtimeFault(): string | undefined {
  if (fault === undefined)
    fault = Object.entries(CHECKS).find(([, one]) => !passes(one))?.[0] ?? null
  return fault ?? undefined
}
