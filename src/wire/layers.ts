import { ServerResponse } from 'node:http'

// `compression` and express-session leave no marker, so they are recognised by their source text.
// If that changes, the cache stops sending its own compressed bodies through them.
const isCompression = (source: string) => source.includes('toBuffer(chunk, encoding)')
const isSession = (source: string) => source.includes('shouldSave(req)')

// These phrases are in Node's own methods, and in no wrapper of them. Comparing with the prototype
// is not enough, because an agent may have wrapped it before this module was loaded.
const PHRASES = {
  writeHead: 'this._storeHeader(',
  write: 'write_(this',
  end: 'write_(this',
  setHeader: 'kOutHeaders',
  _storeHeader: 'processHeader(',
}

type Methods = Record<keyof typeof PHRASES, unknown>

const NATIVE = Object.fromEntries(
  Object.entries(PHRASES).map(([name, phrase]) => {
    const method: unknown = Reflect.get(ServerResponse.prototype, name)
    const source = typeof method === 'function' ? Function.prototype.toString.call(method) : ''
    return [name, source.includes(phrase) ? method : null]
  }),
) as Methods

/** True if no middleware, agent or subclass stands between these methods and Node's HTTP/1 code. */
export function isUnwrapped(outgoing: ServerResponse): boolean {
  const methods = outgoing as unknown as Methods
  return (
    methods.writeHead === NATIVE.writeHead &&
    methods.write === NATIVE.write &&
    methods.end === NATIVE.end &&
    methods.setHeader === NATIVE.setHeader &&
    methods._storeHeader === NATIVE._storeHeader
  )
}

/** True if middleware has patched this one response. */
export function hasOwnWrapper(outgoing: ServerResponse): boolean {
  return (
    Object.hasOwn(outgoing, 'writeHead') ||
    Object.hasOwn(outgoing, 'write') ||
    Object.hasOwn(outgoing, 'end')
  )
}

/** The cache's own wrappers have this property, which holds the method that they replaced. */
export const WRAPPED = Symbol('herdless.wrapped')

type Wrapper = { [WRAPPED]?: Wrapper }

/**
 * The source text of the middleware that wraps a method, if any does. A class's own method does
 * not count, because agents wrap those only to watch.
 */
function wrapperOf(outgoing: ServerResponse, name: 'write' | 'end'): string | undefined {
  let method = Reflect.get(outgoing, name) as Wrapper
  if (method === NATIVE[name]) return undefined
  while (method[WRAPPED]) method = method[WRAPPED]
  const inherited: unknown = Reflect.get(outgoing.constructor.prototype as object, name)
  return method === inherited ? undefined : Function.prototype.toString.call(method)
}

/**
 * Whether it is safe to write a compressed body. Unknown middleware that wraps `write` or `end` may
 * rewrite bodies as text, which would corrupt it. Ask before the handler runs, or else the wrappers
 * of later middleware count too.
 */
export function passesEncoded(outgoing: ServerResponse): boolean {
  const [write, end] = [wrapperOf(outgoing, 'write'), wrapperOf(outgoing, 'end')]
  // Middleware mounted before `compression` already has to handle compressed bodies.
  return (
    (write === undefined || isCompression(write)) &&
    (end === undefined || isCompression(end) || isSession(end))
  )
}

/** Compressing middleware adds a `flush` method to the response. */
export function hasCompressor(outgoing: ServerResponse): boolean {
  return 'flush' in outgoing
}
