import type { IncomingMessage, ServerResponse } from 'node:http'
import { type VersioningOptions, VersioningType } from '@nestjs/common'
import type { Express } from 'express'
import type { FastifyInstance } from 'fastify'
import { watchEarly } from '../../src/mount/early.js'
import { handle } from '../../src/mount/handle.js'
import type { Mount } from '../../src/mount/mount.js'
import { RoutingHeaders } from '../../src/observe/routing.js'
import { strayWritesOf } from '../../src/mount/stray-writes.js'
import { isWrite } from '../../src/rules/rule-set.js'
import type { ResponseBody } from '../../src/wire/deliver.js'
import type { Route } from '../../src/wire/exchange.js'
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
    readonly routedBy: readonly string[] | undefined,
  ) {
    super(mount, incoming, outgoing, () => steps.proceed(), undefined)
  }

  override route(): Route {
    return { ...super.route(), ...this.known }
  }

  override followedBy() {
    return 'handler' as const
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
  readonly versioning: VersioningOptions | undefined
}

const mayRead = ({ ruleSet }: Mount, { method = '' }: IncomingMessage) =>
  !isWrite(method) || (ruleSet.readsBodies && method === 'POST')

/** On Fastify, Nest's versions are constraints of the router, which that adapter follows. */
function watchVersioning(mount: Mount, versioning: VersioningOptions | undefined): RoutingHeaders {
  const routing = new RoutingHeaders((message) => mount.engine.reporter.warn(message))
  if (versioning?.type === VersioningType.HEADER) routing.add(versioning.header)
  else if (versioning?.type === VersioningType.MEDIA_TYPE) routing.add('Accept')
  else if (versioning?.type === VersioningType.CUSTOM && mount.isEnabled)
    routing.follow(versioning, 'extractor', "the extractor of Nest's versioning")
  return routing
}

export function onExpress(mount: Mount, app: Express, setting: Setting): Entrance {
  const routing = watchVersioning(mount, setting.versioning)
  mount.watchFromServer()
  // Request-scoped providers are built before the look-up, and often choose a tenant by a header.
  if (setting.hasScoped || mount.ruleSet.hasAuto) {
    app.use((request, _, next) => {
      if (mayRead(mount, request)) watchEarly(request, request)
      next()
    })
  }
  const strayWrites = strayWritesOf(mount)
  return (request, response, then, known) => {
    strayWrites?.noteRequest(request, true)
    handle(mount, new NestExchange(mount, request, response, then, known, routing.names))
  }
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
