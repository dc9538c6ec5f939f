import types
T = types.SimpleNamespace(cmu=1.0,cmumax=.8,cc=1.0,c1=1.0,diag=2.0,neg=1.3,mirror=0,cs=1.0,ds=1.0,wall=1.0,size=.2,lam=0,
  hopeless=100.,stale=1.0,sweep=40.,sweep_dec=2.,grow=2.,k1=2.,wsize=.2,p_sweep=.15,p_wide=1.,p_close=.4,win=2.,lose=.8,rdec=1.,csize=.3,keep=0,keepc=0,callspeed=.1,start=0,wcentre=0,kc=1.,negmean=0.,fin=.003, own=.1)
