import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Express } from 'express'
import type { FastifyInstance } from 'fastify'
import { handle } from '../../src/mount/handle.js'
import type { Mount } from '../../src/mount/mount.js'
import { isWrite } from '../../src/rules/rule-set.js'
import type { ResponseBody } from '../../src/wire/deliver.js'
import type { Route } from '../../src/wire/exchange.js'
import { ExpressExchange } from '../express/exchange.js'
import { attach } from '../fastify/attach.js'
import { watchEarly } from './scoped-reads.js'

export interface Then {
  proceed(): void
  /** The cache has answered, and the handler will not run. */
  sent(): void
}

/** Hands a request to the cache, through the adapter of the framework that Nest runs on. */
export type Entrance = (request: never, response: never, then: Then, known: Partial<Route>) => void

class NestExchange extends ExpressExchange {
  constructor(
    mount: Mount,
    incoming: IncomingMessage,
    outgoing: ServerResponse,
    private readonly steps: Then,
    private readonly known: Partial<Route>,
  ) {
    super(mount, incoming, outgoing, () => steps.proceed(), undefined)
  }

  override route(): Route {
    return { ...super.route(), ...this.known }
  }

  override send(responseBody: ResponseBody): void {
    super.send(responseBody)
    this.steps.sent()
  }

  override tookOver(): void {
    this.steps.sent()
  }
}

export interface Setting {
  /** Some controller is request-scoped. */
  readonly hasScoped: boolean
  /** True while Nest adds the routes of its controllers. */
  readonly isRouting: () => boolean
}

const mayRead = ({ ruleSet }: Mount, { method = '' }: IncomingMessage) =>
  !isWrite(method) || (ruleSet.readsBodies && method === 'POST')

export function onExpress(mount: Mount, app: Express, { hasScoped }: Setting): Entrance {
  mount.watchFromServer()
  if (hasScoped) {
    app.use((request, _, next) => {
      if (mayRead(mount, request)) watchEarly(request, request)
      next()
    })
  }
  return (request, response, then, known) =>
    handle(mount, new NestExchange(mount, request, response, then, known))
}

export function onFastify(mount: Mount, app: FastifyInstance, setting: Setting): Promise<Entrance> {
  if (setting.hasScoped) {
    app.addHook('preHandler', (request, _, done) => {
      if (mayRead(mount, request.raw)) watchEarly(request.raw, request)
      done()
    })
  }
  return attach(app, mount, setting.isRouting)
}
