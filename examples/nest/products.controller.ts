import { Body, Controller, Get, Param, Put, Req, UseGuards } from '@nestjs/common'
import { Cached, HerdlessCache, Invalidates } from 'herdless/nestjs'
import { type SignedIn, TokenGuard } from './token.guard.js'

@Controller()
export class ProductsController {
  private readonly prices = new Map([['1', 25]])

  constructor(private readonly cache: HerdlessCache) {}

  @Get('products/:id')
  @Cached({ tags: ['product:{id}'] })
  find(@Param('id') id: string) {
    return { id, price: this.prices.get(id) ?? null }
  }

  @Put('products/:id')
  @UseGuards(TokenGuard)
  @Invalidates('product:{id}')
  save(@Param('id') id: string, @Body('price') price: number) {
    this.prices.set(id, price)
  }

  @Get('me')
  @UseGuards(TokenGuard)
  @Cached({ user: (req) => req.user?.id })
  async me(@Req() request: SignedIn) {
    const offer = await this.cache.getOrSet('offer', () => 'Free delivery', { ttl: '1h' })
    return { user: request.user?.id, offer }
  }
}
