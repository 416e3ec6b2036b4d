import type { IncomingMessage, ServerResponse } from 'node:http'
import type { CallHandler, ExecutionContext, NestInterceptor } from '@nestjs/common'
import { Observable } from 'rxjs'
import type { RuleSet } from '../../src/rules/rule-set.js'
import type { Handlers } from './handlers.js'
import type { Entrance } from './platforms.js'
import { type RoutedRequest, routeOf } from './route.js'
import { stopWatching } from './scoped-reads.js'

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
    const isHttp = context.getType() === 'http'
    const handler = isHttp && wiring?.handlers.get(context.getClass())?.get(context.getHandler())
    if (!wiring || !handler) return next.handle()

    const http = context.switchToHttp()
    const request = http.getRequest<RoutedRequest & IncomingMessage & { raw?: IncomingMessage }>()
    const response = http.getResponse<{ raw?: ServerResponse }>()
    const known = routeOf(wiring.ruleSet, handler, request)
    if (!handler.isScoped || known.rule === false) stopWatching(request.raw ?? request)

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
