import type { IncomingMessage, ServerResponse } from 'node:http'
import type { FastifyInstance } from 'fastify'
import type { ResponseBody, Route } from '../../src/exchange/exchange.js'
import { handle } from '../../src/mount/handle.js'
import type { Mount } from '../../src/mount/request/mount.js'
import { tapBodiesOnArrival } from '../../src/wire/request-body.js'
import { noteSessionsOnArrival } from '../../src/wire/session-data.js'
import { ExpressExchange } from '../express/exchange.js'
import { attach } from '../fastify/attach.js'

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

export function onExpress(mount: Mount): Entrance {
  if (mount.ruleSet.hasAudience) noteSessionsOnArrival()
  if (mount.ruleSet.readsBodies) tapBodiesOnArrival(mount.limits.requestBodyBytes)
  return (request, response, then, known) =>
    handle(mount, new NestExchange(mount, request, response, then, known))
}

export async function onFastify(mount: Mount, app: FastifyInstance): Promise<Entrance> {
  return attach(app, mount, 'elsewhere')
}
