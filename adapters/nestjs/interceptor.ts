import type { IncomingMessage, ServerResponse } from 'node:http'
import type { CallHandler, ExecutionContext, NestInterceptor, Type } from '@nestjs/common'
import { Observable } from 'rxjs'
import { stopWatching } from '../../src/mount/early.js'
import { isWrite, type RuleSet } from '../../src/rules/rule-set.js'
import type { Handler, Handlers } from './handlers.js'
import type { Entrance } from './platforms.js'
import { type RoutedRequest, routeOf } from './route.js'

/** What the interceptor needs, all of which is known only once Nest has an HTTP server. */
export interface Wiring {
  readonly enter: Entrance
  readonly handlers: Handlers
  readonly ruleSet: RuleSet
}

// The ways in which Nest sends what a handler returns.
const SENDERS = ['send', 'redirect', 'render', 'view']

/**
 * Interceptors run after guards, and this one is the outermost. The cache follows the response that
 * is sent and not the handler's result, so it stores what the others and the filters made of that.
 */
export class CacheInterceptor implements NestInterceptor {
  wiring: Wiring | undefined

  intercept(context: ExecutionContext, next: CallHandler): Observable<unknown> {
    const { wiring } = this
    if (!wiring || context.getType() !== 'http') return next.handle()
    // Libraries also run interceptors for their own calls, which need have no class or request.
    const controller = context.getClass() as Type | undefined
    const handler = controller && wiring.handlers.find(controller, context.getHandler())
    if (handler) return this.#enter(wiring, handler, context, next)

    const request = context.switchToHttp().getRequest<Partial<IncomingMessage> | undefined>()
    const method = request?.socket && request.method
    if (!method) return next.handle()
    const candidates = wiring.handlers.candidates(controller, method)
    // Among several, none may answer from the cache, but a write gets the invalidations of each.
    const mayWrite = ({ rule }: Handler) => isWrite(method) && !(rule && rule.safe)
    return (candidates.length > 1 ? candidates.filter(mayWrite) : candidates)
      .reduce<CallHandler>(
        (inner, one) => ({ handle: () => this.#enter(wiring, one, context, inner) }),
        next,
      )
      .handle()
  }

  #enter(
    wiring: Wiring,
    handler: Handler,
    context: ExecutionContext,
    next: CallHandler,
  ): Observable<unknown> {
    const http = context.switchToHttp()
    const request = http.getRequest<RoutedRequest & IncomingMessage & { raw?: IncomingMessage }>()
    const response = http.getResponse<{ raw?: ServerResponse }>()
    const known = routeOf(wiring.ruleSet, handler, request)
    const needsEarlyReads = handler.isScoped || wiring.ruleSet.hasAuto
    if (!needsEarlyReads || known.rule === false) stopWatching(request.raw ?? request)

    return new Observable((subscriber) => {
      let hasProceeded = false
      const proceed = () => {
        hasProceeded = true
        subscriber.add(next.handle().subscribe(subscriber))
      }
      // Nest insists on a result, and would send that too.
      const finish = () => {
        for (const name of SENDERS) Reflect.set(response, name, () => {})
        subscriber.next(undefined)
        subscriber.complete()
      }
      const outgoing = response.raw ?? (response as ServerResponse)
      const sent = () => void (hasProceeded || outgoing.once('close', finish))
      wiring.enter(request as never, response as never, { proceed, sent }, known)
    })
  }
}
