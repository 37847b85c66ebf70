# The paper's link with 16-QAM, which needs more SNR.
defaults: [paper, _self_]
modulation: 16qam
snr_db: 15
