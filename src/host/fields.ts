// Relies on the fields that frameworks put on a request, and on where Sequelize and Mongoose keep a
// row. If that changes, more splits an entry than has to, or the entry is not stored.
import { IncomingMessage } from 'node:http'
import type { Socket } from 'node:net'
import { isObject } from './sessions.js'

// What the cache knows of the fields that frameworks put on a request, and of how ORMs hold a row.

/** These say nothing about the caller, or are observed in another way. */
export const FRAMEWORK_FIELDS: ReadonlySet<string> = new Set([
  ...Object.keys(new IncomingMessage(undefined as unknown as Socket)),
  ...['parser', 'headers', 'headersDistinct', 'trailers', 'stream', 'timeoutCb', '_eventsCount'],
  // Express, Connect and Fastify.
  ...['res', 'app', 'next', 'route', 'baseUrl', 'originalUrl', 'params', 'query', 'raw'],
  ...['ip', 'ips'],
  ...['_parsedUrl', '_parsedOriginalUrl', '_body', 'length', '__onFinished', '_lightMyRequest'],
  // Cookies and sessions.
  ...['cookies', 'signedCookies', 'secret', 'session', 'sessionStore', 'sessionOptions'],
  // Loggers, and the ids that they give to requests.
  ...['log', 'allLogs', '_startAt', '_startTime', '_remoteAddress'],
  ...['reqId', 'requestId', 'correlationId', 'traceId'],
  // OpenTelemetry and Sentry, which also wrap these methods to carry their context into listeners.
  ...['__ot_middlewares', '_startSpanCallback'],
  ...['on', 'once', 'addListener', 'prependListener', 'prependOnceListener'],
  ...['off', 'removeListener', 'removeAllListeners'],
])

export function isLogger(value: unknown): boolean {
  if (!isObject(value)) return false
  return [value.info, value.warn, value.error].every((method) => typeof method === 'function')
}

const SENDERS = ['json', 'jsonp', 'send', 'render']

/** The framework's methods that make a body, and that a layer has replaced on this response. */
export const wrappedSenders = (response: unknown) =>
  SENDERS.filter((name) => Object.hasOwn(response as object, name))

/** The row in a model of Sequelize or Mongoose, or the text of a BSON value such as an id. */
export function rowOf(instance: object): unknown {
  const model = instance as Record<string, unknown>
  if (isObject(model.dataValues) && isObject(model._options)) return model.dataValues
  if (isObject(model.$__) && isObject(model._doc)) {
    const { $$populatedVirtuals: populated, $locals: locals } = model
    return [model._doc, populated, locals]
  }
  const { _bsontype: type, toJSON } = model
  return typeof type === 'string' && typeof toJSON === 'function' ? toJSON.call(model) : undefined
}

const privateByClass = new WeakMap<object, boolean>()

/** True if an instance may behave in a way that its own fields do not show. */
export function hasHiddenState(instance: object): boolean {
  const prototype = Object.getPrototypeOf(instance) as object
  let isPrivate = privateByClass.get(prototype)
  if (isPrivate === undefined) {
    isPrivate = false
    // Only a class's source shows that it has private fields, or that it is built in.
    for (
      let Class: unknown = instance.constructor;
      Class !== Function.prototype && typeof Class === 'function';
      Class = Object.getPrototypeOf(Class)
    )
      isPrivate ||= /\.#|\[native code\]/.test(Function.prototype.toString.call(Class))
    privateByClass.set(prototype, isPrivate)
  }
  return isPrivate || Object.keys(instance).length === 0
}
