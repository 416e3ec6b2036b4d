import { type CanActivate, type ExecutionContext, Injectable } from '@nestjs/common'

export interface SignedIn {
  headers: { authorization?: string }
  user?: { id: string }
}

const USERS = new Map([
  ['Bearer ada', { id: 'ada' }],
  ['Bearer bob', { id: 'bob' }],
])

/** Stands for your own authentication. It runs on every request, hits included. */
@Injectable()
export class TokenGuard implements CanActivate {
  canActivate(context: ExecutionContext): boolean {
    const request = context.switchToHttp().getRequest<SignedIn>()
    request.user = USERS.get(request.headers.authorization ?? '')
    return request.user !== undefined
  }
}
